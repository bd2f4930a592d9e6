"""A decision that is followed by a rating of confidence."""
