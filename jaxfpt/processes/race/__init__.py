"""Races between accumulators, and the accumulators that are used only in them."""
