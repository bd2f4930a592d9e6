"""Array routines that know nothing of any one process."""
