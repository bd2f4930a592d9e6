"""The checks behind `FitResult.notices`: reasons not to believe a fit, each with its remedy."""
