"""What is fitted: formulas, links, lapses, censoring, objectives and simulation."""
