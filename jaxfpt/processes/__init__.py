"""The processes, a package for each family."""
