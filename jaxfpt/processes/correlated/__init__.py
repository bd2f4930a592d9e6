"""A race between two accumulators whose noise is correlated."""
