"""The ways to draw from the unit problem of a `DDM`."""
