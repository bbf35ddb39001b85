"""The `smpca` command."""

import os


def main() -> None:
    # smpca runs its own workers, so BLAS needs no threads of its own; starting them only costs time.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    from smpca_cli.commands.app import run

    run()


if __name__ == "__main__":
    main()
