"""Sharing one solve among the lanes whose parameters are equal, or lie along a line."""
