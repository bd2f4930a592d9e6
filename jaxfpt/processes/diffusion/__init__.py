"""General diffusions in one dimension: exact samplers, stepping schemes and a density solver."""
