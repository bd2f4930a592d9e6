"""A drift that is constant in stages."""
