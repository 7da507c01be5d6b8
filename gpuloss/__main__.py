"""The program ``gpuloss``, and ``python -m gpuloss``."""

import atexit
import gc

from gpuloss.jobs.signals import stopped_by_signals


def main() -> None:
    """Set the process up, and only then import the command line and run it."""
    # Collecting among numba's many lasting objects would take a quarter of a short run.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    with stopped_by_signals():
        from gpuloss import cli

        cli.main()


if __name__ == "__main__":
    main()
