"""Fit one method and save its model."""

from time import perf_counter

from smpca_cli.datasets.dataset import Dataset
from smpca_cli.models.model_file import save_model
from smpca_cli.workflows.fitting import FitRequest, Fitted, check_request, fit_all
from smpca_cli.workflows.job import Job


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
