"""Everything that is there because of JAX or XLA, and so may break with a new version of either.

Nothing outside this package leans on their internals.
"""
