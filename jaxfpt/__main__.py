"""The entry point of the command, which alone changes settings of the whole process."""

import gc
import sys

# Searching JAX's many objects for garbage, on import and at exit, would take a quarter of a fit.
_OBJECTS_PER_COLLECTION = 1_000_000


def main() -> None:
    gc.set_threshold(_OBJECTS_PER_COLLECTION)
    from jaxfpt.cli.main import WITHOUT_JAX, cli

    if set(sys.argv[1:2]).isdisjoint(WITHOUT_JAX):
        from jaxfpt._xla.cache import enable_cache

        enable_cache()
    try:
        cli(prog_name="jaxfpt")
    finally:
        gc.freeze()


if __name__ == "__main__":
    main()
