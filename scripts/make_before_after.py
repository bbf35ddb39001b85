"""Draws docs/before_after.png: sample portraits under simulated camera noise, and what `denoise` makes of them."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter

from smpca_cli import denoise, load_images, psnr

ROOT = Path(__file__).resolve().parents[1]


def camera_noise(clean: np.ndarray) -> np.ndarray:
    """Grain and broader blotches of colour, both growing with the light."""
    rng = np.random.default_rng(0)
    grain, colour = (gaussian_filter(rng.standard_normal(clean.shape), (width, width, 0)) for width in (0.6, 1.2))
    noise = 0.05 * grain / grain.std() + 0.03 * (colour - colour.mean(axis=2, keepdims=True)) / colour.std()
    return np.rint(np.clip(clean + np.sqrt(0.2 + clean) * noise, 0, 1) * 255) / 255


def main() -> None:
    portraits = load_images(ROOT / "sample_data", sample_axis=0)[:8]
    clean = np.vstack([np.hstack(portraits[:4]), np.hstack(portraits[4:])])
    noisy = camera_noise(clean)
    panels = {"Simulated camera noise": noisy, "After smpca denoise": denoise(noisy, sample_axis=None)}
    figure = Figure((7.9, 2.3), dpi=100)
    for place, (title, image) in enumerate(panels.items()):
        figure.figimage(np.rint(image * 255).astype(np.uint8), 5 + 396 * place, 5)
        figure.text(0.25 + place / 2, 0.9, f"{title}: {psnr(clean, image, sample_axis=None):.1f} dB", ha="center")
    figure.savefig(ROOT / "docs" / "before_after.png")


if __name__ == "__main__":
    main()
