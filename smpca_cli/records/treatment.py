"""A row of results: one way to turn the observed samples into others."""

from dataclasses import dataclass

import numpy as np

from smpca_cli.algebra.runners import INLINE, Runner
from smpca_cli.algebra.tensors import Array, Shape
from smpca_cli.datasets.destination import Destination
from smpca_cli.models.model import Model
from smpca_cli.records.mending import Mender
from smpca_cli.restoration.noise.description import NoiseEstimate
from smpca_cli.restoration.restorer import Restorer


@dataclass(frozen=True)
class Treatment:
    """A restoration, or else a model's projection. With neither, the result is the input."""

    name: str
    origin: str = ""  # empty for the input
    model: Model | None = None
    restorer: Restorer | None = None
    fit_seconds: float = 0.0
    ranks: Shape = ()
    rank_rule: str = ""
    destination: Destination | None = None
    strength: float | None = None  # of a restoration; None is `auto`
    mender: Mender | None = None  # fills holes, in place of the model and the restorer

    @property
    def restores(self) -> bool:
        return self.restorer is not None

    def produce(
        self,
        observed: Array,
        bounded: bool,
        runner: Runner = INLINE,
        hidden: Array | None = None,
        peak: int | None = None,
    ) -> tuple[Array, NoiseEstimate | None]:
        """`hidden` marks the transparent pixels. Only a restoration takes whole numbers, up to `peak`."""
        if self.restorer:
            result, noise = self.restorer.restore(observed, runner, self.strength, hidden, peak)
        elif self.model:
            result, noise = self.model.projection(observed[None])[0].astype(observed.dtype, copy=False), None
        else:
            return observed, None
        return np.clip(result, 0, 1, out=result) if bounded else result, noise
