"""How a fit is searched for: batches, starting values, the optimiser and convergence."""
