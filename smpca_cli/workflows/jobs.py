"""The jobs behind fit, reconstruct, evaluate, denoise, contaminate and transform."""

import os
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain
from pathlib import Path
from time import perf_counter

import numpy as np

from smpca_cli.algebra.tensors import Array, Shape, is_image, mode_sizes
from smpca_cli.datasets.dataset import Dataset
from smpca_cli.datasets.destination import Output, plan_destination, targets
from smpca_cli.datasets.loading import Source, Use, load
from smpca_cli.datasets.pairing import paired
from smpca_cli.errors import SmpcaError, UsageError
from smpca_cli.files.atomic import check_targets, write_bytes
from smpca_cli.files.picture import LoadOptions
from smpca_cli.files.stacks import stack_writer
from smpca_cli.machine.session import Session
from smpca_cli.methods.contamination import Contamination
from smpca_cli.methods.subspace import FitSettings
from smpca_cli.models.model import ADDITION, ESTIMATORS, Model
from smpca_cli.models.model_file import load_model, save_model
from smpca_cli.records.outcome import Outcome
from smpca_cli.records.rows import Row
from smpca_cli.reports.sheets import require_pictures
from smpca_cli.workflows.fitting import FitRequest, Fitted, check_request, fit_all, suited_to
from smpca_cli.workflows.processing import process


@dataclass(frozen=True)
class Job:
    """What the user asked of the input and the output, the same for every command."""

    session: Session
    source: Source
    options: LoadOptions = field(default_factory=LoadOptions)
    noise: Contamination | None = None
    output: Output = field(default_factory=Output)
    reference: Path | None = None
    extras: Sequence[Path] = ()  # reports and plots, written after the job
    shows_pictures: bool = False
    model_path: Path | None = None

    def _outside(self, source: Source, *others: Path | None) -> Source:
        """Keep the job's other folders from being read as part of this one."""
        exclude = [path for path in (self.output.path, *others) if path is not None]
        return replace(source, exclude=exclude)

    def load(self, use: Use) -> Dataset:
        output, source = self.output.path, self.source
        if (
            output
            and source.listed is None
            and output.is_dir()
            and source.path.is_dir()
            and output.samefile(source.path)
        ):
            raise SmpcaError(f"{output} is the input folder, and inputs are never overwritten. Choose another output.")
        return load(self.session, self._outside(source, self.reference), self.options, use, self.noise)

    def load_other(self, path: Path, options: LoadOptions) -> Dataset:
        source = replace(self.source, path=path, listed=None)
        source = source if path.is_file() else replace(source, sample_axis=None)
        return load(self.session, self._outside(source, self.source.path), options, Use())

    def with_model(self, restores: bool = False, needs_cores: bool = False) -> tuple[Model, Dataset]:
        """The saved model, and the input loaded as the model was fitted, unless the user says otherwise."""
        assert self.model_path is not None
        model, saved = load_model(self.model_path)
        sizing = self.options if self.options.scale or self.options.size else saved
        job = replace(self, options=replace(sizing, gray=self.options.gray or saved.gray))
        whole = model.method != "patch"
        if needs_cores and not whole:
            raise SmpcaError("A patch model has no subspace of whole images. Fit one with --method smpca.")
        dataset = job.load(Use(one_size=whole, whole_restoration=whole and restores))
        return model, suited_to(self.session, dataset, model)

    def check(self, paths: Iterable[str | Path], *datasets: Dataset | None) -> None:
        """Refuse, before any work, outputs that would destroy something."""
        if self.shows_pictures and datasets[0]:
            require_pictures(datasets[0])
        model = [str(self.model_path)] if self.model_path else []
        inputs = chain(model, *(dataset.paths() for dataset in datasets if dataset))
        check_targets([*paths, *self.extras], inputs, self.output.force or self.output.skip_existing)


def _rows(fitted: Fitted, plain: bool) -> list[Row]:
    """The method's own reconstruction, then its restoration; each named for what it is."""
    model, rows = fitted.model, []
    if model.method != "patch":
        rows.append(Row(model.method, ESTIMATORS[model.method].origin, model, False, fitted.fit_seconds))
    if model.restorer and not plain:
        name = "patch" if model.method == "patch" else f"{model.method}-restored"
        rows.append(Row(name, ADDITION, model, True, fitted.fit_seconds + fitted.restoration_seconds))
    if not rows:
        raise UsageError("A patch model only restores, and has no plain projection. Leave out --plain.")
    return rows


def _input_row(job: Job) -> Row:
    return Row("contaminated" if job.noise else "input")


def _finish(job: Job, dataset: Dataset, rows: Sequence[Row], reference: Dataset | None) -> Outcome:
    measures = process(job.session, dataset, rows, reference, job.output.skip_existing)
    outcome = Outcome(dataset, reference, rows, measures)
    if reference and (black := int(np.isnan(outcome.measure("arpe")[:, -1]).sum())):
        job.session.feedback.note(f"ARPE is undefined: {black} reference image(s) are all black.")
    return outcome


def _clean_up(job: Job, dataset: Dataset, make_row: Callable[[], Row]) -> Outcome:
    """Write one result for each sample, and score it if there is something to score against."""
    assert job.output.path is not None
    reference = dataset if job.noise else None
    others = job.load_other(job.reference, dataset.reader.options) if job.reference else None
    if others:
        dataset, reference = paired(dataset, others, whole=False)
    if reference:
        reference.require_complete()
    destination = plan_destination(job.session, dataset, job.output.path, job.output.format)
    job.check(targets(destination, dataset), dataset, others)
    row = replace(make_row(), destination=destination)
    complete = not any(item.facts.has_nan for item in dataset.items)
    return _finish(job, dataset, [_input_row(job), row] if reference and complete else [row], reference)


def fit(job: Job, request: FitRequest) -> tuple[Fitted, Dataset, float]:
    """Fit one method and save it. Also returns the dataset and the seconds that loading it took."""
    assert job.output.path is not None
    start = perf_counter()
    dataset = job.load(request.use)
    seconds = perf_counter() - start
    check_request(job.session, dataset, request)
    job.check([job.output.path], dataset)
    (fitted,) = fit_all(job.session, dataset, request)
    save_model(job.output.path, fitted.model, job.options)
    return fitted, dataset, seconds


def reconstruct(job: Job, plain: bool) -> Outcome:
    model, dataset = job.with_model(restores=not plain)
    if model.method == "smpca" and not plain and not model.restorer:
        job.session.feedback.note("This model has no restoration, so these are plain projections.")
    return _clean_up(job, dataset, lambda: _rows(Fitted(model), plain)[-1])


def _restoring_row(session: Session, dataset: Dataset, request: FitRequest) -> Row:
    if not request.whole_image:
        return fitted_rows(session, dataset, request)[-1]
    # The restoration keeps every direction, so choosing the projection's ranks would be wasted.
    (fitted,) = fit_all(session, dataset, replace(request, settings=FitSettings(mode_sizes(dataset.uniform_shape()))))
    as_asked = replace(fitted.model, rank_rule=request.settings.rank_rule)
    return _rows(replace(fitted, model=as_asked), plain=False)[-1]


def denoise(job: Job, request: FitRequest) -> Outcome:
    dataset = job.load(request.use)
    check_request(job.session, dataset, request)
    return _clean_up(job, dataset, partial(_restoring_row, job.session, dataset, request))


def contaminate(job: Job) -> Outcome:
    assert job.output.path is not None
    dataset = job.load(Use())
    destination = plan_destination(job.session, dataset, job.output.path, job.output.format)
    job.check(targets(destination, dataset), dataset)
    return _finish(job, dataset, [Row("contaminated", destination=destination)], None)


def _evaluate(job: Job, dataset: Dataset, names: Sequence[str], make_rows: Callable[[], list[Row]]) -> Outcome:
    dataset.require_complete()
    folder, first = job.output.path, _input_row(job)
    names = [first.name, *names] if job.noise else names
    places = {n: plan_destination(job.session, dataset, folder / n, job.output.format) for n in names} if folder else {}
    job.check(chain(*(targets(place, dataset) for place in places.values())), dataset)
    rows = [replace(row, destination=places.get(row.name)) for row in (first, *make_rows())]
    return _finish(job, dataset, rows, dataset)


def fitted_rows(session: Session, dataset: Dataset, request: FitRequest) -> list[Row]:
    return [row for fitted in fit_all(session, dataset, request) for row in _rows(fitted, request.plain)]


def evaluate_methods(job: Job, request: FitRequest) -> Outcome:
    dataset = job.load(request.use)
    check_request(job.session, dataset, request)
    restored = request.use.whole_restoration and is_image(dataset.uniform_shape())
    names = [*request.methods, *["smpca-restored"] * restored]
    return _evaluate(job, dataset, names, partial(fitted_rows, job.session, dataset, request))


def evaluate_model(job: Job, plain: bool) -> Outcome:
    model, dataset = job.with_model(restores=not plain)
    rows = _rows(Fitted(model), plain)
    return _evaluate(job, dataset, [row.name for row in rows], lambda: rows)


def compare(job: Job, candidate: Path) -> Outcome:
    """Score one input against another. Loading options resize the candidate only if it needs that."""
    clean = replace(job, reference=candidate).load(Use())
    results = job.load_other(candidate, LoadOptions(gray=job.options.gray))
    sizes = [{item.facts.shape[-2:] for item in dataset.items} for dataset in (clean, results)]
    if (job.options.scale or job.options.size) and sizes[0] != sizes[1]:
        results = job.load_other(candidate, job.options)
    results, clean = paired(results, clean, whole=True)
    clean.require_complete()
    results.require_complete()
    job.check([], clean, results)
    return _finish(job, results, [Row(os.path.basename(os.path.abspath(candidate)))], clean)


def _core(model: Model, sample: Array) -> Array:
    return model.cores(sample[None])[0]


def transform(job: Job) -> tuple[Shape, Path]:
    """Write the cores, samples last, and the file order beside them. Returns their shape and that list."""
    path, session = job.output.path, job.session
    assert path is not None
    if path.suffix.lower() != ".npy":
        raise UsageError(f"The cores are one NumPy array. Name the output {path.stem or 'cores'}.npy.")
    model, dataset = job.with_model(needs_cores=True)
    order = path.with_suffix(".txt")
    job.check([path, order], dataset)
    cores = dataset.map(session.runner, partial(_core, model), range(len(dataset)))
    with stack_writer(path, len(dataset), axis=len(model.subspace.ranks)) as add:
        for core in session.feedback.track(cores, "Projecting", len(dataset)):
            add(core)
        names = (os.fsencode(item.name).replace(b"\n", rb"\n").replace(b"\r", rb"\r") for item in dataset.items)
        write_bytes(order, b"".join(name + b"\n" for name in names))
    return (*model.subspace.ranks, len(dataset)), order
