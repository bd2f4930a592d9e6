"""Leaky competing accumulators, with a floor at 0."""
