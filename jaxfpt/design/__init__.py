"""What is fitted: formulas, series, learning, lapses, censoring, objectives and simulation."""
