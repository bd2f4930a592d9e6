"""Run the named benchmarks, or all of them. The exit status is 1 if a target was missed."""

import argparse
import importlib
import os
import platform

import jax

from benchmarks import harness

NAMES = (
    "waiting",
    "density",
    "sampling",
    "memory",
    "fitting",
    "cliffs",
    "seven_parameters",
    "stepping",
    "races",
    "gradients",
    "diffusion_sampling",
    "solver",
    "grids",
    "diffusion_fitting",
    "collapse",
    "conflict",
    "stages",
    "learning",
    "krajbich",
    "circle",
    "tasks",
    "states",
    "interacting",
    "converters",
    "fractional",
    "phone_book",
    "reading",
    "goodness",
    "groups",
    "hierarchy",
    "random_effects",
    "calibration",
    "conclusions",
    "forstmann",
    "scale",
    "exactness",
    "coverage",
    "contaminants",
    "levels",
    "deadline",
    "notices",
    "drugowitsch",
    "tuerlinckx",
)


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="name", help=f"any of: {', '.join(NAMES)}")
    parser.add_argument("--profile", action="store_true", help="show which loops take the time")
    parser.add_argument("--write", action="store_true", help="put their tables in the manual")
    arguments = parser.parse_args()
    names = arguments.names or NAMES
    if arguments.profile:
        os.environ[harness.PROFILE] = "1"
    harness.writes_tables = arguments.write
    if unknown := set(names) - set(NAMES):
        parser.error(f"no benchmark named {', '.join(sorted(unknown))}: choose from {NAMES}")
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    print(f"JAX {jax.__version__}, Python {platform.python_version()}, {os.cpu_count()} cores")
    for name in names:
        module = importlib.import_module(f"benchmarks.{name}")
        print(f"\n== {name}: {module.__doc__.splitlines()[0]}", flush=True)
        try:
            print(f"took {harness.once(module.run)[1].wall:.0f} s")
        except harness.Unavailable as reason:
            print(f"NOT RUN: {reason}")
    if harness.missed:
        print("\nMissed:", *harness.missed, sep="\n  ")
    return bool(harness.missed)


if __name__ == "__main__":
    raise SystemExit(main())
