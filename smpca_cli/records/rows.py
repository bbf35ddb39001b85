"""A row of results: one way to turn the observed samples into others."""

from dataclasses import dataclass

import numpy as np

from smpca_cli.algebra.runners import INLINE, Runner
from smpca_cli.algebra.tensors import Array
from smpca_cli.datasets.destination import Destination
from smpca_cli.models.model import Model
from smpca_cli.restoration.loop import NoiseEstimate


@dataclass(frozen=True)
class Row:
    """One way to turn the observed samples into a result. With no model, the result is the input."""

    name: str
    origin: str = ""
    model: Model | None = None
    restores: bool = False
    fit_seconds: float = 0.0
    destination: Destination | None = None

    def produce(self, observed: Array, bounded: bool, runner: Runner = INLINE) -> tuple[Array, NoiseEstimate | None]:
        if self.model is None:
            return observed, None
        if self.restores and self.model.restorer:
            result, noise = self.model.restorer.restore(observed, bounded, runner)
        else:
            result, noise = self.model.projection(observed[None])[0].astype(observed.dtype, copy=False), None
        return np.clip(result, 0, 1, out=result) if bounded else result, noise
