"""Masks as people save them, paired with their pictures; and masks written so that they read back."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from smpca_cli.algebra.tensors import Array, Shape, is_image
from smpca_cli.datasets.dataset import Dataset, Item, Reader
from smpca_cli.datasets.pairing import matched
from smpca_cli.errors import SmpcaError, shape_text
from smpca_cli.files.atomic import atomic_file
from smpca_cli.files.encoding import write_picture
from smpca_cli.files.picture import LoadOptions, Picture

MOST_LABELS = 31  # whole numbers that end below this are labels, of which all but 0 mark holes
LEAST_CONTRAST = 0.25  # of the lightest cell; a mask with less has one shade, and compression's noise
TOUCHED = 0.02  # of a resized cell; with so much of a hole in it, it is one


def _has_contrast(plane: Array) -> bool:
    return float(plane.max()) - float(plane.min()) > LEAST_CONTRAST * abs(float(plane.max()))


def marked_in(mask: Picture) -> Array:
    """The boolean (height, width) holes of a mask: its opaque cells if it has clear ones, and else its light ones."""
    if mask.alpha is not None and (_has_contrast(mask.alpha) or not mask.alpha.any()):
        return mask.alpha > mask.alpha.max() / 2
    planes = mask.values.reshape(-1, *mask.values.shape[-2:])
    planes = np.nan_to_num(planes, nan=1) if mask.peak is None else planes
    light = planes.max(axis=0)  # red on black is light, though its mean is not
    light = light if _has_contrast(light) else planes.min(axis=0)
    low, high = float(light.min()), float(light.max())
    if low >= 0 and high <= MOST_LABELS and (light == np.rint(light)).all() and (not low or low == high == 1):
        return light > 0
    return light > ((low + high) / 2 if _has_contrast(light) else (mask.peak or 1) / 2)


@dataclass(frozen=True)
class Masks:
    """Small, so that it can travel to a cluster's workers."""

    reader: Reader
    partners: Mapping[str, Item]  # by the key of the picture
    shared: Array | None  # the holes of all pictures, if there is one mask
    inverted: bool

    @classmethod
    def pair(cls, pictures: Dataset, masks: Dataset, *, one_file: bool, inverted: bool) -> "Masks":
        """`masks` were loaded with no options. Refuses a picture with no mask, or with one of another size."""
        shared, partners, first = None, {}, masks.items[0]
        if one_file and len(first.facts.shape) == 1:  # an array of two axes was taken for vectors
            columns = [masks.reader.picture(item) for item in masks.items]
            shared = marked_in(Picture(np.stack([column.values for column in columns], axis=1), columns[0].peak))
        elif not all(is_image(item.facts.shape) for item in masks.items):
            raise SmpcaError(f"The masks in {masks.label} are not gray or colour pictures. Check --sample-axis.")
        elif one_file and len(masks) == 1:
            shared = marked_in(masks.reader.picture(first))
        else:
            ours, theirs = matched(pictures, masks, whole=False)
            partners = {item.key: mask for item, mask in zip(ours.items, theirs.items, strict=True)}
        options = pictures.reader.options
        for item in pictures.items:
            mask, wanted = partners.get(item.key), item.facts.shape[-2:]
            size = shared.shape if shared is not None else partners[item.key].facts.shape[-2:]
            if wanted not in (size, options.shape_of(size)):
                name = f"{mask.name} of {masks.label}" if mask and len(masks) > 1 else masks.label
                raise SmpcaError(
                    f"The mask {name} is {shape_text(size)}, but {item.name} is {shape_text(wanted)}. "
                    "Give a mask of the picture's size."
                )
        return cls(masks.reader, partners, shared, inverted)

    def holes(self, item: Item) -> Array:
        """Boolean (height, width), in the size in which the item was loaded."""
        marked = marked_in(self.reader.picture(self.partners[item.key])) if self.shared is None else self.shared
        marked = marked ^ self.inverted
        return marked if marked.shape == item.facts.shape[-2:] else _resized(marked, item.facts.shape[-2:])


def _resized(marked: Array, size: Shape) -> Array:
    """Every cell into which resizing the picture mixes some of a hole. Its filter has negative lobes too."""
    lifted = np.where(marked, np.float32(1), np.float32(0))
    resized = LoadOptions(size=size).apply(Picture(lifted, None)).values > TOUCHED
    padded = np.pad(resized, 1)
    return np.logical_or.reduce([padded[y : y + size[0], x : x + size[1]] for y, x in np.ndindex(3, 3)])


def mask_path(folder: str | Path, item: Item) -> str:
    return os.path.join(folder, item.key + ".png")


def write_mask(folder: str, item: Item, holes: Array) -> None:
    """White on black, under the name that pairs it with the item."""
    values = holes[None].astype(np.float32)
    with atomic_file(Path(mask_path(folder, item))) as file:
        write_picture(file, "png", values, Picture(values, 255))
