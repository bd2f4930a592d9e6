"""Judging a fit: against other models, by its intervals, and by what a design can recover."""
