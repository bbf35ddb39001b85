"""The options that add noise to the input."""

from dataclasses import dataclass
from enum import StrEnum
from typing import TYPE_CHECKING, Annotated

from smpca_cli.commands.options import NOISE, Seed, option

if TYPE_CHECKING:
    from smpca_cli.methods.contamination import Contamination


class Per(StrEnum):
    cell = "cell"
    image = "image"


@dataclass
class Noise:
    contaminate: Annotated[bool, option(NOISE, "Add noise; so do the next four options.", "--contaminate")] = False
    sigma: Annotated[float | None, option(NOISE, "Its standard deviation; 0.05 by default.")] = None
    outlier_prob: Annotated[float | None, option(NOISE, "The chance of an outlier; 0.2 by default.")] = None
    outlier_scale: Annotated[float | None, option(NOISE, "An outlier's size in sigmas; 10 by default.")] = None
    per: Annotated[Per | None, option(NOISE, "Draw outliers per cell (the default) or per image.")] = None
    seed: Seed = 0

    def contamination(self) -> "Contamination | None":
        from smpca_cli.methods.contamination import Contamination

        names = ("sigma", "outlier_prob", "outlier_scale", "per")
        given = {name: value for name in names if (value := getattr(self, name)) is not None}
        return Contamination(**given, seed=self.seed) if given or self.contaminate else None
