"""The command tree, and how the process ends: one message and an exit status, never a traceback."""

import os
import sys
from collections.abc import Callable, Sequence
from typing import Annotated, NoReturn

import typer

from smpca_cli import __version__
from smpca_cli.commands import cleaning, inspection, models, repairing, scoring, studies
from smpca_cli.commands.groups import with_groups
from smpca_cli.errors import SmpcaError, UsageError, cause_and_mend


def _print_version(asked: bool) -> None:
    if asked:
        print(f"smpca {__version__}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", help="Print the version.", callback=_print_version, is_eager=True)
    ] = False,
) -> None:
    """Clean a folder of images with spatial-sign multilinear PCA.

    Example: smpca denoise noisy -o clean
    """


def _listed(command: Callable[..., None], named: bool) -> Callable[..., None]:
    """Building a command's options is slow, so one that the user did not name gets only its summary."""

    def summary_only() -> None: ...

    summary_only.__name__, summary_only.__doc__ = command.__name__, command.__doc__
    return with_groups(command) if named else summary_only


def build_app(words: Sequence[str]) -> typer.Typer:
    """The command tree for a command line of these words."""
    # Help is styled only for a terminal. Typer reads these when it first prints.
    if os.environ.get("NO_COLOR") or not sys.stdout.isatty():
        os.environ["_TYPER_FORCE_DISABLE_TERMINAL"] = "1"
    app = typer.Typer(
        callback=_root,
        no_args_is_help=True,
        # The overview needs no panels, and is much quicker without them.
        rich_markup_mode=None if set(words) <= {"--help", "-h"} else "rich",
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["--help", "-h"]},
    )
    for command in (
        cleaning.denoise,
        repairing.repair,
        scoring.evaluate,
        models.fit,
        cleaning.reconstruct,
        scoring.contaminate,
        models.transform,
        inspection.inspect,
        cleaning.sample,
    ):
        app.command()(_listed(command, command.__name__ in words))
    study = typer.Typer(
        help="Rerun the paper's comparisons.\n\nExample: smpca study simulation --reps 10",
        no_args_is_help=True,
    )
    study.command()(_listed(studies.simulation, "study" in words))
    study.command()(_listed(studies.faces, "study" in words))
    app.add_typer(study, name="study")
    return app


def _fail(message: str, status: int) -> NoReturn:
    from smpca_cli.files.text import printable

    print(f"Error: {printable(message)}", file=sys.stderr)
    sys.exit(status)


def run() -> None:
    try:
        try:
            # Shells pass the line to complete in one of these.
            typed = " ".join(os.environ.get(name, "") for name in ("COMP_WORDS", "_TYPER_COMPLETE_ARGS"))
            build_app([*sys.argv[1:], *typed.split()])(prog_name="smpca")
        finally:
            sys.stdout.flush()
    except SmpcaError as error:
        _fail(str(error), 2 if isinstance(error, UsageError) else 1)
    except MemoryError:
        _fail("Out of memory. Lower --max-memory or --jobs, or shrink the images with --scale.", 1)
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        _fail(place + cause_and_mend(error), 1)
