"""Fractional Brownian motion and other Gaussian processes, on a lattice that is refined at need."""
