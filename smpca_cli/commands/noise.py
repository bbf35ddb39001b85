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


Kind = StrEnum("Kind", "mixture salt-pepper impulse shot block missing")
_AMOUNT_HELP = "The share of cells hit: 0.1 by default, 0.5 if missing. For shot, the photons at white: 30."


@dataclass
class Noise:
    contaminate: Annotated[bool, option(NOISE, "Add noise; so do the next six options.", "--contaminate")] = False
    kind: Annotated[Kind | None, option(NOISE, "What to add; the paper's Gaussian mixture by default.")] = None
    amount: Annotated[float | None, option(NOISE, _AMOUNT_HELP)] = None
    sigma: Annotated[float | None, option(NOISE, "The mixture's deviation; 0.05 by default.")] = None
    outlier_prob: Annotated[float | None, option(NOISE, "The chance of an outlier; 0.2 by default.")] = None
    outlier_scale: Annotated[float | None, option(NOISE, "An outlier's size in sigmas; 10 by default.")] = None
    per: Annotated[Per | None, option(NOISE, "Draw outliers per cell (the default) or per image.")] = None
    seed: Seed = 0

    def contamination(self) -> "Contamination | None":
        from smpca_cli.methods.contamination import MIXTURE_FIELDS, Contamination

        given = {name: value for name in MIXTURE_FIELDS if (value := getattr(self, name)) is not None}
        if not (given or self.contaminate or self.kind or self.amount is not None):
            return None
        # Most methods and formats take no NaN, so missing pixels are black.
        noise = Contamination(**given, seed=self.seed, kind=str(self.kind or "mixture"), amount=self.amount, blank=0.0)
        noise.check_given(list(given))
        return noise
