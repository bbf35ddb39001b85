"""The `smpca` command, and the settings of its own process. The Python interface changes none of them."""

import gc
import os
import sys
from contextlib import suppress

from smpca_cli.commands.signals import end_on_signals
from smpca_cli.commands.streams import settle_streams

M_TRIM_THRESHOLD, M_MMAP_THRESHOLD = -1, -3


def _keep_freed_memory() -> None:
    """glibc hands each image-sized array back to the system, and the next one pays for fresh pages."""
    if sys.platform == "linux":
        with suppress(ImportError, OSError, AttributeError):
            import ctypes

            mallopt = ctypes.CDLL(None).mallopt
            mallopt(M_MMAP_THRESHOLD, 8 << 20)
            mallopt(M_TRIM_THRESHOLD, 32 << 20)


def main() -> None:
    settle_streams()
    end_on_signals()
    # smpca runs its own workers, so BLAS needs no threads of its own; starting them only costs time.
    for variable in ("OPENBLAS_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"):
        os.environ.setdefault(variable, "1")
    _keep_freed_memory()
    # Imports make many objects and no garbage: search them seldom, and not at all on the way out.
    gc.set_threshold(20_000)
    # A thread that comes back from a kernel should not wait 5 ms for its turn at the interpreter.
    sys.setswitchinterval(0.0002)
    from smpca_cli.commands.app import run

    try:
        run()
    finally:
        gc.freeze()


if __name__ == "__main__":
    main()
