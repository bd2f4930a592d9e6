"""The entry point of the command, which alone changes settings of the whole process."""

import gc
import os
import sys

import click

# Searching JAX's many objects for garbage, on import and at exit, would take a quarter of a fit.
_OBJECTS_PER_COLLECTION = 1_000_000
_INTERRUPTED = 1  # the status that click gives


def main() -> None:
    gc.set_threshold(_OBJECTS_PER_COLLECTION)
    from jaxfpt.cli.main import WITHOUT_JAX, cli

    if set(sys.argv[1:2]).isdisjoint(WITHOUT_JAX):
        from jaxfpt._xla.cache import enable_cache

        enable_cache()
    try:
        cli(prog_name="jaxfpt")
    except SystemExit as stop:
        if isinstance(stop.__context__, click.Abort):
            # After Ctrl-C, Python would wait for a thread that is still compiling.
            sys.stdout.flush()
            os._exit(_INTERRUPTED)
        raise
    finally:
        gc.freeze()


if __name__ == "__main__":
    main()
