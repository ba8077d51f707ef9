"""The `upmrd` command. Commands import what they need when they run, which keeps start-up short."""

import atexit
import gc
import os

__all__ = ["main"]


def main() -> None:
    # Our matrices are too small to gain from BLAS threads, which spin and take memory on every core.
    for library in ("OPENBLAS", "MKL", "OMP"):
        os.environ.setdefault(f"{library}_NUM_THREADS", "1")
    # Imports and model building make many objects and little garbage, and none is worth collecting at exit.
    gc.set_threshold(200_000, 10, 10)
    atexit.register(gc.freeze)
    from upmrd.cli import app

    app.main()
