"""Giving a smooth fill the edges and texture of the patches around it, by denoising it again and again."""

import numpy as np

from smpca_cli.algebra.runners import Runner
from smpca_cli.algebra.tensors import Array
from smpca_cli.methods.rompca import MAD_TO_SIGMA
from smpca_cli.restoration.filters.scales import Pace, remove
from smpca_cli.restoration.noise.description import white_noise
from smpca_cli.restoration.planes import to_opponents

# The deviations that the filter is told, as shares of the picture's range: coarse shapes settle first.
LEVELS = np.geomspace(0.14, 0.014, 10)
MOMENTUM = 0.6  # of the last step, added to the next: it saves half the rounds


def noise_between(planes: Array, hole: Array) -> float:
    """The deviation of white noise, from the median of the finest checks among known cells. Texture adds a little."""
    checks = np.diff(np.diff(np.where(hole, np.nan, planes), axis=1), axis=2)
    checks = checks[~np.isnan(checks)]
    return MAD_TO_SIGMA * float(np.median(np.abs(checks))) / 2 if checks.size else 0.0


def polished(planes: Array, hole: Array, runner: Runner, *, error: float = np.inf, quick: bool = False) -> Array:
    """Filled (channel, height, width) planes on about [0, 1], with a better fill.

    `hole` is boolean: (height, width), or of the planes' shape if each channel has its own. The patch filter
    alternates with putting the known cells back. Levels above the fill's likely `error` are skipped, and none is
    under the noise of the known cells, which the fill would copy. `quick` takes a quicker and weaker filter.
    """
    current, pace = planes.astype(np.float32, order="C"), Pace.QUICK if quick else Pace.THOROUGH
    step = np.zeros_like(current)
    for level in np.maximum(LEVELS[error >= LEVELS], noise_between(planes, hole)).tolist():
        filtered = to_opponents(current + np.float32(MOMENTUM) * step)
        remove(filtered, white_noise(level**2, len(planes)), None, pace, runner)
        step = (to_opponents(filtered, back=True) - current) * hole
        current += step
    return np.where(hole, current, planes)
