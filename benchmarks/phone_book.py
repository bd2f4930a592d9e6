"""Walter and Wiese's phone-book test: bisection looks its midpoints up in whole paths."""

import numpy as np

from benchmarks import harness
from tests.fractional import phone_book_errors

TOLERANCES, PATHS, LEVELS = np.array([1e-2, 1e-3, 1e-4, 1e-9]), 10_000, 16


def run():
    for hurst, height in ((0.33, 0.1), (0.33, 1.0), (0.75, 1.0)):
        errors = phone_book_errors(hurst, height, LEVELS, TOLERANCES, PATHS)
        print(f"H = {hurst}, height {height}, L = {LEVELS}: wrong passages in {PATHS} paths")
        for tolerance, count in zip(TOLERANCES[:-1], errors, strict=False):
            print(f"    {count} at {tolerance:g}: {count / PATHS / tolerance:.2f} times it")
        harness.at_most("    at 1e-9", errors[-1], 0)
