"""The commands that make and read models."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument

from smpca_cli.commands import options as o
from smpca_cli.commands.options import Fitting, Loading, Machine, Noise, Printing, Writing, make_job, option
from smpca_cli.errors import UsageError, shape_text

SHOWN_OUTLIERS = 10


def fit(
    images: o.Input,
    output: Annotated[Path, option(o.OUTPUT, "The model file to write.", "--output", "-o", metavar="MODEL.npz")],
    *,
    method: Annotated[str, o.method_option("smpca, mpca, rompca, tpca-lp or patch.")] = "smpca",
    plain: Annotated[bool, option(o.METHOD, "Fit only the subspace, with no restoration.", "--plain")] = False,
    fitting: Fitting,
    noise: Noise,
    force: o.Force = False,
    json: o.Json = False,
    loading: Loading,
    machine: Machine,
) -> None:
    """Fit a model and save it.

    Example: smpca fit faces -o model.npz --tau 0.95 --plain
    """
    from smpca_cli.algebra.tensors import mode_sizes
    from smpca_cli.commands.console import print_facts, say
    from smpca_cli.commands.results import print_for_scripts
    from smpca_cli.workflows.fit import fit as run
    from smpca_cli.workflows.inspection import summary

    request = fitting.request(method, plain)
    if len(request.methods) > 1:
        raise UsageError("A model holds one method. Give one, or compare several with `smpca evaluate`.")
    with machine.session() as session:
        job = make_job(session, images, loading, noise, output=Writing(force=force).output(output))
        fitted, dataset, load_seconds = run(job, request)
    seconds = {"load": load_seconds, "fit": fitted.fit_seconds, "restoration_fit": fitted.restoration_seconds}
    shape = dataset.common_shape()
    record = summary(fitted.model) | {"shape": shape and list(mode_sizes(shape))}
    if not print_for_scripts(Printing(json), record | {"seconds": seconds, "skipped": dataset.skipped}, [], []):
        times = ", ".join(f"{name.replace('_', ' ')} {value:.2f}" for name, value in seconds.items() if value)
        print_facts(_readable(record) | {"seconds": times})
        say(f"Wrote {output}.")


def _readable(record: dict[str, Any]) -> dict[str, Any]:
    objective = record["objective"]
    return record | {"objective": f"{objective[-1]:.6g} after {len(objective) - 1} sweep(s)"}


def inspect(
    model: o.ModelFile,
    images: Annotated[Path | None, Argument(metavar="INPUT", help="Images to rank by how outlying they are.")] = None,
    *,
    plot: o.Plot = None,
    force: o.Force = False,
    printing: Printing,
    loading: Loading,
    machine: Machine,
) -> None:
    """Describe a model, and find outliers among images.

    Example: smpca inspect model.npz faces --plot map.png
    """
    from smpca_cli.commands.console import print_facts, print_table, say
    from smpca_cli.commands.results import print_for_scripts
    from smpca_cli.files.atomic import check_targets, write_bytes
    from smpca_cli.methods.outliers import CUTOFF, DISTANCES
    from smpca_cli.models.model_file import load_model
    from smpca_cli.workflows.inspection import rank_outliers, summary

    kind, plots, ranking = plot and o.plot_kind(plot), [plot] if plot else [], None
    if images is None:
        fitted = load_model(model)[0]
        check_targets(plots, [model], force)
    else:
        with machine.session() as session:
            output = Writing(force=force).output(None)
            job = make_job(session, images, loading, output=output, extras=plots, model_path=model)
            fitted, dataset = job.with_model(needs_cores=True)
            job.check([], dataset)
            ranking = rank_outliers(session, dataset, fitted)
    if plot and kind:
        from smpca_cli.reports.plots import model_figure

        write_bytes(plot, model_figure(fitted.method, fitted.subspace, ranking, kind))

    facts = summary(fitted)
    if ranking is None:
        if not print_for_scripts(printing, facts, [facts], [key for key in facts if key != "objective"]):
            print_facts(_readable(facts))
        return
    records, columns = ranking.records(), ["path", "score", "outlier", *DISTANCES]
    if not print_for_scripts(printing, facts | {"cutoff": CUTOFF, "images": records}, records, columns):
        flagged = sum(record["outlier"] for record in records)
        print_facts(_readable(facts))
        say("")
        print_table("Most outlying first", records[: max(flagged, SHOWN_OUTLIERS)], columns)
        say(f"{flagged} of {len(records)} score above the cut-off of {CUTOFF:g} robust standard deviations.")
        say("--csv and --json list every image.")


def transform(
    model: o.ModelFile,
    images: o.Input,
    output: Annotated[Path, option(o.OUTPUT, "The array to write.", "--output", "-o", metavar="CORES.npy")],
    *,
    force: o.Force = False,
    json: o.Json = False,
    loading: Loading,
    machine: Machine,
) -> None:
    """Write each image's core as .npy.

    Samples are last, and their file order is in a .txt beside them.

    Example: smpca transform model.npz faces -o cores.npy
    """
    from smpca_cli.commands.console import say
    from smpca_cli.commands.results import print_for_scripts
    from smpca_cli.workflows.transform import transform as run

    with machine.session() as session:
        job = make_job(session, images, loading, output=Writing(force=force).output(output), model_path=model)
        shape, order = run(job)
    record = {"n_samples": shape[-1], "shape": shape, "output": str(output), "order": str(order)}
    if not print_for_scripts(Printing(json), record, [], []):
        say(f"Wrote cores of shape {shape_text(shape)} to {output}, and their order to {order}.")
