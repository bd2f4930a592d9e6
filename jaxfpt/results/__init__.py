"""What comes out of a fit: estimates, the result, its file, its printout and its predictions."""
