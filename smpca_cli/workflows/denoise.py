"""Learn a restoration from noisy images, and apply it to them."""

from dataclasses import replace
from functools import partial

from smpca_cli.algebra.tensors import mode_sizes
from smpca_cli.datasets.dataset import Dataset
from smpca_cli.machine.session import Session
from smpca_cli.methods.subspace import FitSettings
from smpca_cli.records.outcome import Outcome
from smpca_cli.records.rows import Row
from smpca_cli.workflows.fitting import FitRequest, check_request, fit_all
from smpca_cli.workflows.job import Job
from smpca_cli.workflows.steps import clean_up, fitted_rows, model_rows


def _restoring_row(session: Session, dataset: Dataset, request: FitRequest) -> Row:
    if not request.whole_image:
        return fitted_rows(session, dataset, request)[-1]
    # The restoration keeps every direction, so choosing the projection's ranks would be wasted.
    (fitted,) = fit_all(session, dataset, replace(request, settings=FitSettings(mode_sizes(dataset.uniform_shape()))))
    as_asked = replace(fitted.model, rank_rule=request.settings.rank_rule)
    return model_rows(replace(fitted, model=as_asked), plain=False)[-1]


def denoise(job: Job, request: FitRequest) -> Outcome:
    dataset = job.load(request.use)
    check_request(job.session, dataset, request)
    return clean_up(job, dataset, partial(_restoring_row, job.session, dataset, request))
