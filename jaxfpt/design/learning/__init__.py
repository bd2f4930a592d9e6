"""Values that are learned across trials."""
