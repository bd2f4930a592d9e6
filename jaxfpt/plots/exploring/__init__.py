"""`explore`: sliders for a model's parameters, over its distributions and the data."""
