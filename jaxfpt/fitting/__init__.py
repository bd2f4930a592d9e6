"""From a table of trials to estimates."""
