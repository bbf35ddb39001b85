"""Write copies with added noise."""

from smpca_cli.datasets.destination import plan_destination, targets
from smpca_cli.datasets.loading import Use
from smpca_cli.records.outcome import Outcome
from smpca_cli.records.treatment import Treatment
from smpca_cli.workflows.job import Job
from smpca_cli.workflows.steps import finish


def contaminate(job: Job) -> Outcome:
    assert job.output.path is not None
    dataset = job.load(Use(promotes=True))
    destination = plan_destination(job.session, dataset, job.output.path, job.output)
    job.check(targets(destination, dataset), dataset)
    return finish(job, dataset, [Treatment("contaminated", destination=destination)], None)
