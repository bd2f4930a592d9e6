"""Formulas over the columns of a table, and the links of their parameters."""
