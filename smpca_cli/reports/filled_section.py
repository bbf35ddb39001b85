"""The report's section on a repair: the filled areas outlined, and the share of each picture."""

import numpy as np
from PIL import Image

from smpca_cli.algebra.tensors import Array
from smpca_cli.records.outcome import Outcome
from smpca_cli.reports.examples import example_of
from smpca_cli.reports.filled_shares import GUESS, filled_shares, most_filled, percent
from smpca_cli.reports.markup import image, note, table, text
from smpca_cli.reports.sheets import encoded, shown

SHOWN_PIXELS = 1_500_000  # of the pictures in all, which bounds both the page's size and the time to draw it
MOST_SHOWN, MOST_LISTED = 24, 1000
SMALLEST_SIDE, LARGEST_SIDE = 192, 720  # of a picture on the page
OUTLINE = (255, 0, 200)  # a colour that pictures seldom have


def outlined(planes: Array, area: Array | None, low: float, high: float, *, side: int = SMALLEST_SIDE) -> Image.Image:
    """(channel, height, width) at a size for the page, about `side` or more, with a line around the boolean `area`."""
    from scipy.ndimage import binary_dilation

    longest = max(planes.shape[-2:])
    step, zoom = -(-longest // LARGEST_SIDE), max(1, side // longest)
    pixels = shown(planes[..., ::step, ::step], low, high).repeat(zoom, axis=0).repeat(zoom, axis=1)
    if area is not None:
        for axis in (0, 1):  # any cell of a block counts, so that a scratch survives the reduction
            area = np.logical_or.reduceat(area, np.arange(0, area.shape[axis], step), axis).repeat(zoom, axis)
        pixels[binary_dilation(area, np.ones((3, 3))) & ~area] = OUTLINE
    return Image.fromarray(pixels)


def tile(picture: Image.Image, caption: str) -> str:
    """One captioned picture of a strip."""
    shown_picture = image(encoded(picture, "webp", quality=90), "webp", caption)
    return f"<figure>{shown_picture}<figcaption>{text(caption)}</figcaption></figure>"


def filled_section(outcome: Outcome) -> str:
    """HTML; empty if no row fills holes, or nothing was filled."""
    dataset, row = outcome.dataset, next((row for row in outcome.rows if row.mender), None)
    if row is None or row.mender is None or not (order := most_filled(shares := filled_shares(outcome))):
        return ""
    tiles, pixels = [], 0
    for index in order[:MOST_SHOWN]:
        item, example = dataset.items[index], example_of(outcome, index)
        holes = row.mender.holes(dataset.reader, item, example.before.values)
        after = next(layer for layer in example.layers if layer.name == row.name)
        tiles.append(tile(outlined(example.before.values, holes, example.low, example.high), item.name))
        tiles.append(tile(outlined(after.values, holes, example.low, example.high), f"{percent(shares[index])} filled"))
        if (pixels := pixels + holes.size) > SHOWN_PIXELS:
            break
    records = [{"path": dataset.items[index].name, "filled": float(shares[index])} for index in order[:MOST_LISTED]]
    about = f"{GUESS} Outlined, before and after, in the {len(tiles) // 2} most filled of {len(order)} image(s)."
    listing = table("Share filled", records, ("path", "filled"))
    return (
        f'<h2>What was filled</h2>{note(about)}<div class="strip">{"".join(tiles)}</div>'
        f"<details><summary>The share filled in {len(records)} image(s)</summary>{listing}</details>"
    )
