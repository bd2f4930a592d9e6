"""The ways to draw from a `Diffusion`."""
