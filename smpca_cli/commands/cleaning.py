"""The commands that make or score images."""

from pathlib import Path
from typing import Annotated

from typer import Argument

from smpca_cli.commands import options as o
from smpca_cli.commands.options import Fitting, Loading, Machine, Noise, Showing, Writing, make_job, option
from smpca_cli.errors import UsageError
from smpca_cli.records.strength import strength_of


def denoise(
    images: o.Input,
    output: o.Folder,
    writing: Writing,
    showing: Showing,
    loading: Loading,
    machine: Machine,
    fast: Annotated[bool, option(o.METHOD, "Quicker, and a little less clean.", "--fast")] = False,
    strength: o.Strength = "auto",
    reference: o.Reference = None,
) -> None:
    """Clean images, with no tuning.

    This restoration is this project's addition, not the paper's method.

    Example: smpca denoise noisy -o clean --report report.html
    """
    from smpca_cli.commands.results import show, write_pictures
    from smpca_cli.workflows.denoise import denoise as run

    fields = showing.job_fields(scored=reference is not None)
    fields["strength"] = strength_of(strength, "--strength")
    with machine.session() as session:
        job = make_job(session, images, loading, output=writing.output(output), reference=reference, **fields)
        outcome = run(job, fast)
        write_pictures(session, outcome, showing)
    show(job, outcome, showing)


def reconstruct(
    model: o.ModelFile,
    images: o.Input,
    output: o.Folder,
    writing: Writing,
    showing: Showing,
    noise: Noise,
    loading: Loading,
    machine: Machine,
    plain: o.Plain = False,
    strength: o.Strength = "auto",
    reference: o.Reference = None,
) -> None:
    """Restore images with a saved model.

    With --plain, project them as the paper does.

    Example: smpca reconstruct model.npz noisy -o restored --reference clean
    """
    from smpca_cli.commands.results import show, write_pictures
    from smpca_cli.workflows.reconstruct import reconstruct as run

    fields = showing.job_fields(scored=bool(reference or noise.contamination()))
    fields |= {"output": writing.output(output), "reference": reference, "model_path": model}
    fields["strength"] = strength_of(strength, "--strength")
    with machine.session() as session:
        job = make_job(session, images, loading, noise, **fields)
        outcome = run(job, plain)
        write_pictures(session, outcome, showing)
    show(job, outcome, showing)


def evaluate(
    clean: Annotated[Path, Argument(metavar="CLEAN", help="The clean images.")],
    candidate: Annotated[Path | None, Argument(metavar="CANDIDATE", help="Images to score instead.")] = None,
    *,
    method: Annotated[str | None, o.method_option("A list of smpca (default), mpca, rompca, tpca-lp, patch.")] = None,
    model: Annotated[Path | None, option(o.METHOD, "Score this saved model instead of fitting.")] = None,
    plain: o.Plain = False,
    strength: o.Strength = "auto",
    fitting: Fitting,
    noise: Noise,
    output: Annotated[Path | None, option(o.OUTPUT, "Write a subfolder for each row.", "--output", "-o")] = None,
    writing: Writing,
    showing: Showing,
    loading: Loading,
    machine: Machine,
) -> None:
    """Score methods against clean images.

    Contaminates them if asked, and fits on the contaminated images alone.

    With two folders, score the second against the first.

    Example: smpca evaluate faces --contaminate --method smpca,mpca -o out
    """
    from smpca_cli.commands.results import show, write_pictures
    from smpca_cli.workflows.compare import compare
    from smpca_cli.workflows.evaluate import evaluate_methods, evaluate_model

    fits = method is not None or fitting != Fitting()
    if candidate and (fits or model or plain or output or noise.contamination()):
        raise UsageError("Two folders are only compared. Leave out the method, noise and -o options, or a folder.")
    if model and fits:
        raise UsageError("--model is fitted already. Leave out --method, --rank, --tau, --p, --tol and --max-iter.")
    request = fitting.request("smpca" if method is None else method, plain)
    fields = showing.job_fields(scored=True) | {"output": writing.output(output), "model_path": model}
    fields["strength"] = strength_of(strength, "--strength")
    with machine.session() as session:
        job = make_job(session, clean, loading, noise, **fields)
        if candidate:
            outcome = compare(job, candidate)
        else:
            outcome = evaluate_model(job, plain) if model else evaluate_methods(job, request)
        write_pictures(session, outcome, showing)
    show(job, outcome, showing)


def contaminate(
    images: o.Input,
    output: o.Folder,
    writing: Writing,
    noise: Noise,
    loading: Loading,
    machine: Machine,
    json: o.Json = False,
) -> None:
    """Write copies with seeded Gaussian-mixture noise.

    Example: smpca contaminate faces -o noisy --sigma 0.1 --outlier-prob 0.2
    """
    from smpca_cli.commands.results import show
    from smpca_cli.workflows.contaminate import contaminate as run

    noise.contaminate = True
    with machine.session() as session:
        job = make_job(session, images, loading, noise, output=writing.output(output))
        outcome = run(job)
    show(job, outcome, Showing(json))


def sample(
    folder: Annotated[Path, Argument(metavar="FOLDER", help="Where to write them.")],
    force: o.Force = False,
    skip_existing: o.SkipExisting = False,
    json: o.Json = False,
) -> None:
    """Write 60 small portraits to try smpca on. Needs no network.

    Example: smpca sample faces
    """
    from smpca_cli.commands.console import say
    from smpca_cli.commands.options import Printing
    from smpca_cli.commands.results import print_for_scripts
    from smpca_cli.workflows.sample_data import write_sample

    count = write_sample(folder, force, skip_existing)
    if not print_for_scripts(Printing(json), {"n_samples": count, "output": str(folder)}, [], []):
        say(f"Wrote {count} portraits to {folder}.")
