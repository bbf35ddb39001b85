"""Score methods, or a saved model, against clean images."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain

from smpca_cli.algebra.tensors import is_image
from smpca_cli.datasets.dataset import Dataset
from smpca_cli.datasets.destination import plan_destination, targets
from smpca_cli.records.outcome import Outcome
from smpca_cli.records.treatment import Treatment
from smpca_cli.workflows.fitting import FitRequest, Fitted, check_request
from smpca_cli.workflows.job import Job
from smpca_cli.workflows.steps import finish, fitted_rows, input_row, model_rows


def _evaluate(job: Job, dataset: Dataset, names: Sequence[str], make_rows: Callable[[], list[Treatment]]) -> Outcome:
    dataset.require_complete()
    folder, first = job.output.path, input_row(job)
    names = [first.name, *names] if job.noise else names
    places = {n: plan_destination(job.session, dataset, folder / n, job.output) for n in names} if folder else {}
    job.check(chain(*(targets(place, dataset) for place in places.values())), dataset)
    rows = [replace(row, destination=places.get(row.name)) for row in (first, *make_rows())]
    return finish(job, dataset, rows, dataset)


def evaluate_methods(job: Job, request: FitRequest) -> Outcome:
    job.check_strength(not request.plain, "--plain has none")
    job.check_strength(request.use.whole_restoration or request.patchwise, "only smpca and patch have one")
    dataset = job.load(replace(request.use, scores=True))
    check_request(job.session, dataset, request)
    restored = request.use.whole_restoration and is_image(dataset.uniform_shape())
    job.check_strength(restored or request.patchwise, "samples that are not gray or colour images get none")
    names = [*request.methods, *["smpca-restored"] * restored]
    return _evaluate(job, dataset, names, partial(fitted_rows, job.session, dataset, request))


def evaluate_model(job: Job, plain: bool) -> Outcome:
    model, dataset = job.with_model(restores=not plain, scores=True)
    rows = model_rows(Fitted(model), plain)
    return _evaluate(job, dataset, [row.name for row in rows], lambda: rows)
