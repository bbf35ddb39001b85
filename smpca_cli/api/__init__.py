"""The Python interface. Import these names from `smpca_cli`."""

from smpca_cli.api.estimators import MPCA, ROMPCA, SMPCA, TPCALp
from smpca_cli.api.functions import arpe, contaminate, denoise, load_images, psnr, ssim

__all__ = [
    "MPCA",
    "ROMPCA",
    "SMPCA",
    "TPCALp",
    "arpe",
    "contaminate",
    "denoise",
    "load_images",
    "psnr",
    "ssim",
]
