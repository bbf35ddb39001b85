"""Pictures of results side by side: the best, a typical and the worst image."""

import io
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from smpca_cli.algebra.tensors import Array, is_image, mode_sizes
from smpca_cli.datasets.dataset import Dataset
from smpca_cli.errors import SmpcaError, shape_text
from smpca_cli.files.encoding import quantise
from smpca_cli.records.outcome import Outcome

PANEL = 256  # pixels a side, at most
GAP, HEADER = 6, 26


def require_pictures(dataset: Dataset) -> None:
    if not is_image(shape := dataset.shape_of(dataset.items[0])):
        raise SmpcaError(
            f"The samples ({shape_text(mode_sizes(shape))}) are not gray or colour images, so they cannot be "
            "shown. Leave out --report and --sheet."
        )


def panel(sample: Array, low: float = 0.0, high: float = 1.0) -> Image.Image:
    """The middle of a large image, or a small one enlarged: shrinking would average the noise away."""
    planes = sample.reshape(-1, *sample.shape[-2:])
    top, left = (max(0, (side - PANEL) // 2) for side in planes.shape[1:])
    crop = np.nan_to_num((planes[:, top : top + PANEL, left : left + PANEL] - low) / (high - low))
    pixels = np.moveaxis(quantise(np.broadcast_to(crop, (3, *crop.shape[1:])), 255), 0, -1)
    zoom = PANEL // max(pixels.shape[:2])
    return Image.fromarray(pixels.repeat(zoom, axis=0).repeat(zoom, axis=1))


def png_bytes(image: Image.Image) -> bytes:
    buffer = io.BytesIO()
    image.save(buffer, "png")
    return buffer.getvalue()


@dataclass(frozen=True)
class Example:
    title: str
    index: int
    panels: dict[str, Image.Image]


def example_panels(outcome: Outcome, index: int, removed: bool = True) -> dict[str, Image.Image]:
    """One sample through every row. Results are made again: the same model gives the same picture."""
    dataset, reference = outcome.dataset, outcome.reference
    observed, bounded = dataset.observed(index), dataset.reader.bounded
    low, high = (0.0, 1.0) if bounded else np.nanquantile(observed, [0.005, 0.995]).tolist()
    high = high if high > low else low + 1
    panels = {}
    if reference:
        panels["clean"] = panel(reference.reader.clean(reference.items[index]), low, high)
    panels["input" if outcome.rows[0].model else outcome.rows[0].name] = panel(observed, low, high)
    difference = None
    for number, row in enumerate(outcome.rows):
        if row.origin:
            result = row.produce(observed, bounded)[0]
            panels[row.name + (" (addition)" if row.restores else "")] = panel(result, low, high)
            if removed and number == outcome.featured:
                difference = panel(observed - result, (low - high) / 2, (high - low) / 2)
    return panels | ({"removed": difference} if difference else {})


def examples(outcome: Outcome) -> list[Example]:
    """By PSNR; with no reference, by how much was removed."""
    scored = outcome.reference is not None
    figures = outcome.measure("psnr" if scored else "removed")[:, outcome.featured]
    order = np.argsort(np.nan_to_num(-figures if scored else figures), kind="stable")
    titles = ("Best", "Typical", "Worst") if scored else ("Least changed", "Typical", "Most changed")
    chosen = {int(order[place]): title for place, title in zip((0, len(order) // 2, -1), titles, strict=True)}
    return [Example(title, index, example_panels(outcome, index)) for index, title in chosen.items()]


def sheet(strips: Sequence[dict[str, Image.Image]]) -> bytes:
    """A PNG with one strip a row, under the column labels."""
    width = max(160, *(image.width for strip in strips for image in strip.values())) + GAP
    heights = [max(image.height for image in strip.values()) + GAP for strip in strips]
    page = Image.new("RGB", (GAP + width * len(strips[0]), HEADER + sum(heights)), "white")
    draw, font = ImageDraw.Draw(page), ImageFont.load_default(14)
    for column, label in enumerate(strips[0]):
        draw.text((GAP + column * width, 5), label.encode("ascii", "replace").decode(), "black", font)
    for row, strip in enumerate(strips):
        for column, image in enumerate(strip.values()):
            page.paste(image, (GAP + column * width, HEADER + sum(heights[:row])))
    return png_bytes(page)
