"""Sampling a solved model through a cheap surrogate for each person's likelihood."""
