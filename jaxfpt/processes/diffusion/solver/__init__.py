"""The density of a `Diffusion` at one set of parameters, by the Fokker-Planck equation."""
