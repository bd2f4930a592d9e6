"""The circular diffusion model, whose response is an angle."""
