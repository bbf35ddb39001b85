"""Write each sample's core."""

import os
from functools import partial
from pathlib import Path

from smpca_cli.algebra.tensors import Array, Shape
from smpca_cli.errors import UsageError
from smpca_cli.files.atomic import write_bytes
from smpca_cli.files.stacks import array_writer
from smpca_cli.models.model import Model
from smpca_cli.workflows.job import Job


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
    with array_writer(path, len(dataset), axis=len(model.subspace.ranks)) as add:
        for core in session.feedback.track(cores, "Projecting", len(dataset)):
            add(core)
        names = (os.fsencode(item.name).replace(b"\n", rb"\n").replace(b"\r", rb"\r") for item in dataset.items)
        write_bytes(order, b"".join(name + b"\n" for name in names))
    return (*model.subspace.ranks, len(dataset)), order
