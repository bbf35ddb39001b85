"""Gaussian-mixture noise that depends only on the seed and the image's name."""

from dataclasses import dataclass
from hashlib import blake2b
from math import isfinite

import numpy as np

from smpca_cli.algebra.tensors import Array
from smpca_cli.errors import UsageError


@dataclass(frozen=True)
class Contamination:
    sigma: float = 0.05
    outlier_prob: float = 0.2
    outlier_scale: float = 10.0
    per: str = "cell"
    seed: int = 0

    def __post_init__(self) -> None:
        for name, value in (("sigma", self.sigma), ("The outlier scale", self.outlier_scale)):
            if not (isfinite(value) and 0 <= value <= 1e9):
                raise UsageError(f"{name} must be a number from 0 to 1e9; got {value}.")
        if not 0 <= self.outlier_prob <= 1:
            raise UsageError(f"The outlier probability must be from 0 to 1; got {self.outlier_prob}.")
        if self.per not in ("cell", "image"):
            raise UsageError(f"Outliers are drawn per 'cell' or per 'image'; got {self.per!r}.")
        if self.seed < 0:
            raise UsageError(f"The seed must be a whole number from 0 up; got {self.seed}.")

    def apply(self, image: Array, name: str, bounded: bool) -> Array:
        """Add noise to one image, and clip it to [0, 1] if it is `bounded`."""
        digest = blake2b(name.encode("utf-8", "surrogateescape"), digest_size=16).digest()
        rng = np.random.default_rng([self.seed, int.from_bytes(digest)])
        noise = rng.standard_normal(image.shape, dtype=np.float32)
        draws = rng.random(image.shape if self.per == "cell" else (), dtype=np.float32)
        noise *= np.float32(self.sigma) * (1 + (draws < self.outlier_prob) * np.float32(self.outlier_scale - 1))
        noisy = image + noise
        return np.clip(noisy, 0, 1, out=noisy) if bounded else noisy
