"""The stop-signal race, and the ex-Gaussian runner that is usual in it."""
