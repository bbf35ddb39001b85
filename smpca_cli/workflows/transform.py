"""Write each sample's core."""

from functools import partial
from pathlib import Path

from smpca_cli.algebra.tensors import Array, Shape
from smpca_cli.errors import UsageError
from smpca_cli.files.cores import SUFFIXES, list_beside, write_cores
from smpca_cli.models.model import Model
from smpca_cli.workflows.job import Job


def _core(model: Model, sample: Array) -> Array:
    return model.cores(sample[None])[0]


def transform(job: Job) -> tuple[Shape, Path]:
    """Write the cores with their names. Returns the ranks and the count of samples, and the file that has the names."""
    path, session = job.output.path, job.session
    assert path is not None
    if path.suffix.lower() not in SUFFIXES:
        raise UsageError(f"The cores are one array or table. Name the output {path.stem or 'cores'}.npy, .npz or .csv.")
    model, dataset = job.with_model(needs_cores=True)
    order, ranks = list_beside(path), model.subspace.ranks
    job.check(dict.fromkeys([path, order]), dataset)
    names, labels = [item.name for item in dataset.items], dataset.labels() if order == path else []
    cores = dataset.map(session.runner, partial(_core, model), range(len(dataset)))
    write_cores(path, session.feedback.track(cores, "Projecting", len(dataset)), ranks, names, labels)
    return (*ranks, len(dataset)), order
