"""Apply a saved model to images."""

from smpca_cli.records.outcome import Outcome
from smpca_cli.workflows.fitting import Fitted
from smpca_cli.workflows.job import Job
from smpca_cli.workflows.steps import model_rows, write_results


def reconstruct(job: Job, plain: bool) -> Outcome:
    model, dataset = job.with_model(restores=not plain)
    if model.traits.restores and not plain and not model.restorer:
        job.session.feedback.note("This model has no restoration, so these are plain projections.")
    return write_results(job, dataset, lambda: model_rows(Fitted(model), plain)[-1])
