"""The commands that add noise to images, and score methods on them."""

from pathlib import Path
from typing import Annotated

from typer import Argument

from smpca_cli.commands import options as o
from smpca_cli.commands.noise import Noise
from smpca_cli.commands.options import Fitting, Loading, Machine, Showing, Writing, make_job, option
from smpca_cli.commands.parsers import parse_methods
from smpca_cli.commands.repairing import MasksOut
from smpca_cli.errors import UsageError
from smpca_cli.records.strength import strength_of

_FOLDERS_HELP = "The clean images. Of exactly two, the second is scored against the first."
_OUTPUT_HELP = "Write the images of each row of the table to a subfolder."
_METHODS_HELP = f"Any of {o.METHODS_TEXT}, and repair. smpca by default."


def evaluate(
    folders: Annotated[list[Path], Argument(metavar="CLEAN", help=_FOLDERS_HELP)],
    *,
    method: Annotated[str | None, o.method_option(_METHODS_HELP)] = None,
    model: Annotated[
        Path | None, option(o.METHOD, "Score this saved model, and fit none.", metavar="MODEL.npz")
    ] = None,
    plain: o.Plain = False,
    strength: o.Strength = "auto",
    fitting: Fitting,
    noise: Noise,
    output: Annotated[Path | None, option(o.OUTPUT, _OUTPUT_HELP, "--output", "-o", metavar="FOLDER")] = None,
    writing: Writing,
    showing: Showing,
    loading: Loading,
    machine: Machine,
) -> None:
    """Score methods against clean images.

    Adds noise if asked, gives the methods only the noisy images, and scores what they make of them. With two
    folders, it only scores the second against the first.

    Example: smpca evaluate faces --contaminate --method smpca,mpca -o out
    """
    from smpca_cli.commands.results import show, write_pictures
    from smpca_cli.workflows.compare import compare
    from smpca_cli.workflows.evaluate import evaluate_methods, evaluate_model

    clean, candidate = (folders[:1], folders[1]) if len(folders) == 2 else (folders, None)
    fits = method is not None or fitting != Fitting()
    if candidate and (fits or model or plain or output or noise.contamination()):
        raise UsageError(
            "Two folders are only compared. Leave out the method, noise and -o options, or a folder; "
            "to fit on both, give the folder that holds them, with --exclude for the rest."
        )
    if model and fits:
        raise UsageError("--model is fitted already. Leave out --method, --rank, --tau, --p, --tol and --max-iter.")
    methods = parse_methods("smpca" if method is None else method, "repair")
    fitted, repairs = ",".join(name for name in methods if name != "repair"), "repair" in methods
    if not fitted and (plain or fitting != Fitting()):
        raise UsageError("repair fits no subspace. Leave out --plain, --rank, --tau, --p, --tol and --max-iter.")
    request = fitting.request(fitted, plain) if fitted else None
    fields = showing.job_fields(scored=True) | {"output": writing.output(output), "model_path": model}
    fields["strength"] = strength_of(strength, "--strength")
    with machine.session() as session:
        job = make_job(session, clean, loading, noise, **fields)
        if candidate:
            outcome = compare(job, candidate)
        else:
            outcome = evaluate_model(job, plain) if model else evaluate_methods(job, request, repairs=repairs)
        write_pictures(session, outcome, showing)
    show(job, outcome, showing)


def contaminate(
    images: o.Input,
    output: o.Folder,
    writing: Writing,
    noise: Noise,
    loading: Loading,
    machine: Machine,
    masks_out: MasksOut = None,
    json: o.Json = False,
) -> None:
    """Write copies with added noise or damage, to test with.

    Example: smpca contaminate faces -o noisy --sigma 0.1 --outlier-prob 0.2
    """
    from smpca_cli.commands.results import show
    from smpca_cli.workflows.contaminate import contaminate as run

    noise.contaminate = True
    with machine.session() as session:
        job = make_job(session, images, loading, noise, output=writing.output(output))
        outcome = run(job, masks_out)
    show(job, outcome, Showing(json))
