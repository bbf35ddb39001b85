"""Random scenes under random noise, stored as files store them: what `fit_doubt.py` learns from, and is judged on.

Every fifth source file is held out, so that a fit can be judged on scenes that it never saw.
"""

import io
import os
from dataclasses import dataclass
from functools import cache, lru_cache
from pathlib import Path

import numpy as np
import tifffile
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage

REAL_PAIRS = {"cc15": 7, "polyu": 6, "sidd": 4, "fmd": 1, "w2s": 1.5, "oct": 1}  # and how often each is drawn
PHOTOGRAPHS = {"cbsd68": 7, "set12": 3, "georgia_tech": 4, "orl": 2, "yaleb": 2, "ar": 1, "portraits": 2}
PHOTOGRAPHS |= {"cc15/clean": 1, "sidd/clean": 0.5, "video": 0.5, "volume": 0.3, "w2s/clean": 0.7, "fmd/clean": 0.3}
BUNDLED = ["astronaut", "brick", "camera", "cell", "chelsea", "coffee", "coins", "grass", "gravel", "horse"]
BUNDLED += ["hubble_deep_field", "immunohistochemistry", "moon", "page", "retina", "rocket", "text"]

SIDES = {16: 5, 28: 5, 48: 9, 64: 6, 96: 12, 128: 24, 160: 16, 192: 15, 256: 9, 384: 3, 512: 1}
LARGE, SMALL = {384: 30, 512: 15}, {16: 8, 22: 8, 28: 10, 36: 12}  # outliers are hardest to judge in few cells


@dataclass
class Draw:
    """Pictures are (height, width, channel), where the scene spans about [0, 1]."""

    label: str
    clean: np.ndarray
    noisy: np.ndarray
    has_outliers: bool | None = False  # None for a real picture, where nobody knows

    @property
    def only_stuck(self):
        """All cells that are far off lie at the lowest or the highest value."""
        far = self.noisy[np.abs(self.noisy - self.clean) > 0.3]
        return "salt" in self.label or ("hot" in self.label and np.isin(far, (0, 1)).all())


def between(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def pick(rng, weights):
    chances = np.array(list(weights.values()), float)
    return list(weights)[rng.choice(len(chances), p=chances / chances.sum())]


def blurred(image, width):
    return ndimage.gaussian_filter(image, width, axes=(0, 1))


def eight_bit(image):
    return np.rint(np.clip(image, 0, 1) * 255).astype("u1")


@cache
def files_of(folder, held_out):
    found = sorted(path for path in (Path(os.environ["SMPCA_TEST_DATA"]) / folder).rglob("*") if path.is_file())
    return [path for number, path in enumerate(found) if (number % 5 == 4) == held_out] or found


@lru_cache(400)
def read(path):
    if isinstance(path, str):
        from skimage import data

        return np.atleast_3d(eight_bit(1.0 * data.horse()) if path == "horse" else getattr(data, path)())
    if path.parent.name in ("video", "volume"):
        return np.atleast_3d((frames := tifffile.imread(path))[len(frames) // 2])
    return np.atleast_3d(Image.open(path))[..., :3]


def window(rng, shape, size):
    corner = (int(rng.integers(max(own - side, 0) // 16 + 1)) * 16 for own, side in zip(shape, size, strict=False))
    return tuple(slice(start, start + side) for start, side in zip(corner, size, strict=True))


def resized(image, factor):
    size = [max(round(side * factor), 12) for side in image.shape[1::-1]]
    planes = [Image.fromarray(plane.astype("f4")).resize(size, Image.LANCZOS) for plane in np.moveaxis(image, 2, 0)]
    return np.dstack(planes).astype(float)


def photograph(rng, size, held_out):
    if rng.random() < 0.2:
        folder, image = "bundled", read(str(rng.choice(BUNDLED)))
    else:
        folder = pick(rng, PHOTOGRAPHS)
        image = read(rng.choice(files_of(folder, held_out)))
    factor = between(rng, 0.2, 2) if rng.random() < 0.25 else 1
    if rng.random() < 24 / size[0]:  # a thumbnail of much of the picture
        factor = min(size[0] / image.shape[0] * between(rng, 1, 2), 1)
    image = image[window(rng, image.shape, [int(side / factor) for side in size])] / 255
    image = image if factor == 1 else resized(image, factor)
    image = blurred(image, 1) if folder in ("w2s/clean", "fmd/clean") else image
    return folder, image.mean(axis=2, keepdims=True) if rng.random() < 0.22 else image


def smooth_field(rng, size, width):
    coarse = rng.standard_normal((int(size[0] / width) + 2, int(size[1] / width) + 2))
    field = np.asarray(Image.fromarray(coarse.astype("f4")).resize(size[::-1], Image.BICUBIC))
    return (field - field.min()) / np.ptp(field)


def paper(rng, size):
    colour = (
        rng.choice([255, 255, 0, *rng.integers(170, 256, 3)]) * np.ones(3)
        if rng.random() < 0.6
        else rng.uniform(150, 255, 3)
    )
    shade = 1 - 0.4 * smooth_field(rng, size, 150)[..., None] * (rng.random() < 0.35)
    return Image.fromarray((np.ones((*size, 3)) * colour * shade).astype("u1")), colour[0] < 100


def ink(rng, on_dark, coloured):
    level = rng.integers(220, size=3) if coloured else np.repeat(rng.choice([0, rng.integers(70)]), 3)
    return tuple((255 - level if on_dark else level).tolist())


def printed(rng, size, _):
    (page, on_dark), height, coloured = paper(rng, size), int(between(rng, 7, 24)), rng.random() < 0.4
    pen, colour, font = ImageDraw.Draw(page), ink(rng, on_dark, False), ImageFont.load_default(height)
    pen.fontmode = "1" if rng.random() < 0.35 else "L"
    lines = list(range(0, size[0] - 6, height + int(rng.integers(1, 10))))
    for top in lines + [top + height // 2 for top in lines] * (rng.random() < 0.3):  # some is crowded
        letters = "".join(rng.choice(list("abcdefghijklmnopqrstuvwxyzAEHT   0123456789.,:"), 2 * size[1] // height + 3))
        pen.text((int(rng.integers(5)), top), letters, ink(rng, on_dark, True) if coloured else colour, font)
    image = (
        np.asarray(page) / 255 if rng.random() < 0.7 else 0.5 + rng.uniform(0.5, 0.9) * (np.asarray(page) / 255 - 0.5)
    )
    return "print", image if rng.random() < 0.4 else image.mean(axis=2, keepdims=True)


def drawn(rng, size, _):
    fine = int(rng.choice([1, 1, 1, 2]))  # drawn larger and reduced, lines are smooth
    size = [fine * side for side in size]
    (page, on_dark), coloured = paper(rng, tuple(size)), rng.random() < 0.75
    pen, colour = ImageDraw.Draw(page), ink(rng, on_dark, False)
    for _ in range(int(between(rng, 4, 160))):
        (left, right), (top, bottom) = (np.sort(rng.integers(side, size=2)).tolist() for side in size[::-1])
        own, width, kind = (
            ink(rng, on_dark, True) if coloured else colour,
            int(rng.choice([1, 1, 1, 2, 3])),
            rng.random(),
        )
        if kind < 0.75:
            pen.line(
                [left, top, right, bottom] if kind < 0.35 else [right, top, left, bottom if kind < 0.65 else top],
                own,
                width,
            )
        else:
            (pen.ellipse if kind < 0.9 else pen.rectangle)(
                [left, top, right, bottom], own if kind > 0.98 else None, own
            )
    image = np.asarray(page.reduce(fine)) / 255
    return "drawing", image if rng.random() < 0.55 else image.mean(axis=2, keepdims=True)


def patterned(rng, size, _):
    """Rules, grids, gratings and weaves."""
    layers = []
    for turn in (
        rng.choice([0, rng.uniform(0, np.pi)])
        + np.array([0, np.pi / 2])[: rng.integers(1, 3)]
        + rng.integers(2) * np.pi / 2
    ):
        along, period = (
            np.tensordot([np.cos(turn), np.sin(turn)], np.indices(size), 1).round(6),
            int(between(rng, 3, 30)),
        )
        kinds = [along % period < 1, along % period < period / 2, 0.5 + np.sin(2 * np.pi * along / (period + 0.4)) / 2]
        layers.append(kinds[rng.choice([0, 0, 1, 2])])
    channels = rng.choice([1, 3])
    ground = (
        rng.uniform(0.2, 0.95, rng.choice([1, channels]))
        - rng.choice([0, 0.2]) * smooth_field(rng, size, 80)[..., None]
    )
    for layer in layers:
        ground = ground + min(between(rng, 0.1, 2), 1) * layer[..., None] * (rng.random(channels) - ground)
    return "pattern", ground


def spotted(rng, size, _):
    points = (rng.random((*size, 1)) < between(rng, 0.0005, 0.02)) * rng.exponential(1, (*size, rng.choice([1, 1, 3])))
    spots = blurred(points, between(rng, 0.8, 5))
    glow = rng.choice([0, 0.3]) * smooth_field(rng, size, 60)[..., None]
    return "spots", rng.uniform(0, 0.15) + glow + rng.uniform(0.4, 0.9) * spots / (spots.max() + 1e-9)


def shaded(rng, size, _):
    fields = [smooth_field(rng, size, between(rng, 8, 150)) for _ in range(rng.choice([1, 3]))]
    return "shading", 0.1 + 0.8 * np.dstack(fields) ** rng.choice([1, 3])


def scene(rng, held_out, sides):
    side = pick(rng, sides)
    size = side, max(int(side * rng.uniform(0.75, 1)), 12)
    label, image = pick(rng, {photograph: 70, printed: 17, drawn: 8, patterned: 8, spotted: 8, shaded: 3})(
        rng, size, held_out
    )
    if image.shape[2] == 3 and (chance := rng.random()) < 0.1:
        rows, columns = np.indices(image.shape[:2])
        stains = np.dstack([np.roll(image[..., n], 31 * n, n % 2) * between(rng, 0.08, 1) for n in range(3)])
        label, image = (
            ("mosaic", image[rows, columns, rows % 2 + columns % 2, None]) if chance < 0.04 else ("stains", stains)
        )
    if rng.random() < 0.07:  # underexposed: a few levels of 8 bits, and much of it black
        black = np.quantile(image, rng.uniform(0, 0.7))
        highlights = image.clip(0, 1) ** 8 * rng.choice([0, 0.5])
        label, image = "dark", eight_bit(between(rng, 0.02, 0.3) * (image - black) + highlights) / 255
    return label, image.clip(0, 1)


def grain(rng, x, shape):
    """Noise of deviation 1 with the spectrum of this `shape`."""
    noise = rng.standard_normal(x.shape)
    if shape == "blurred":
        noise = blurred(noise, between(rng, 0.3, 1.5) * rng.uniform(0.7, 1.3, 2))
    elif shape == "smeared":
        noise = ndimage.gaussian_filter1d(noise, between(rng, 0.5, 3.5), axis=int(rng.integers(2)))
    elif shape == "enlarged":
        noise = resized(noise, rng.uniform(1.2, 2.5))[: x.shape[0], : x.shape[1]]
    elif shape == "camera":
        shared = blurred(rng.standard_normal(x.shape[:2]), rng.uniform(0.35, 0.9))[..., None]
        blotches = blurred(noise, between(rng, 0.6, 3))
        noise = shared / shared.std() + between(rng, 0.2, 1.2) * blotches / blotches.std() * (x.shape[2] > 1)
    elif shape == "shared":
        noise = noise[..., :1] + rng.uniform(0, 0.5) * noise
    return noise / noise.std()


def level_map(rng, x):
    size, kind = x.shape[:2], rng.random()
    field = smooth_field(rng, size, max(size) * rng.uniform(0.4, 1.5))
    if kind < 0.45:
        distance = np.hypot(*(np.indices(size).T / size - rng.random(2)).T)
        field = np.exp(-((distance / rng.uniform(0.2, 0.5)) ** 2))
    elif kind < 0.65:
        field = np.indices(size)[axis := int(rng.integers(2))] > size[axis] * rng.uniform(0.3, 0.7)
    return (1 + between(rng, 1, 8) * field[..., None]) / 3


def measured(rng, x):
    """The scene under noise that has no outliers."""
    kind = pick(rng, {"even": 42, "shot": 16, "pulses": 8, "speckle": 9, "toned": 10, "uneven": 13, "channels": 10})
    if kind in ("shot", "pulses"):
        photons = between(rng, 0.2, 800)
        counts = rng.poisson(x * photons)
        counts = rng.gamma((heights := between(rng, 1, 6)) * counts, 1 / heights) if kind == "pulses" else counts
        return kind, (
            counts + rng.choice([0, between(rng, 0.02, 0.3), rng.uniform(0, 1.5)]) * rng.standard_normal(x.shape)
        ) / photons
    if kind == "speckle":
        return kind, x * rng.gamma(looks := between(rng, 1, 80), 1 / looks, x.shape)
    shape = pick(
        rng,
        {
            "white": 1.2 if kind == "toned" else 11,
            "blurred": 3.5,
            "smeared": 2.2,
            "enlarged": 0.7,
            "camera": 2,
            "shared": 0.6,
        },
    )
    level = between(rng, 0.007, 0.25) if shape == "white" else between(rng, 0.012, 0.12)
    if kind == "toned":
        level = level * 1.6 * np.sqrt((x + between(rng, 0.01, 0.3)) * np.exp(-rng.uniform(0, 3) * x))
    elif kind == "uneven":
        level = min(level, 0.12) * level_map(rng, x)
    elif kind == "channels":
        level = max(level, 0.04) * np.exp(rng.uniform(-3, 0.5, x.shape[2]))
    return f"{kind} {shape}", x + level * grain(rng, x, shape)


def with_outliers(rng, x):
    kind = pick(rng, {"salt and pepper": 8, "impulses": 5, "mixture": 10, "tails": 1.5, "hot": 2})
    hit = rng.random(x.shape if rng.random() < 0.85 else (*x.shape[:2], 1))
    if kind in ("mixture", "tails"):
        scale = np.where(hit < rng.uniform(0.03, 0.5), rng.uniform(2.5, 12), 1)
        noise = rng.standard_t(rng.uniform(2, 4), x.shape) if kind == "tails" else scale * rng.standard_normal(x.shape)
        noisy = x + rng.uniform(0.1, 0.38) ** 2 * noise
        return kind, noisy.clip(0, 1) if rng.random() < 0.8 else noisy
    under = rng.random()
    if under < 0.45:
        x = x + between(rng, 0.008, 0.1) * grain(rng, x, "white") if under < 0.33 else measured(rng, x)[1]
    share = between(rng, *{"salt and pepper": (0.003, 0.7), "impulses": (0.004, 0.35), "hot": (3e-4, 0.02)}[kind])
    values = {"salt and pepper": rng.integers(2, size=hit.shape), "impulses": rng.random(x.shape)}
    values["hot"] = rng.choice([0, 1, 1]) if rng.random() < 0.7 else x + rng.uniform(0.2, 0.9, x.shape)
    return kind + " over noise" * (under < 0.45), np.where(hit < share, values[kind], x.clip(0, 1))


def through_jpeg(image, quality):
    Image.fromarray(eight_bit(image).squeeze()).save(file := io.BytesIO(), "JPEG", quality=int(quality))
    return np.atleast_3d(Image.open(file)) / 255


def real_pair(rng, held_out):
    name = pick(rng, REAL_PAIRS)
    path = rng.choice(files_of(f"{name}/noisy", held_out))
    noisy, clean = read(path) / 255, read(next((path.parents[1] / "clean").glob(f"{path.stem}.*"))) / 255
    if name in ("w2s", "oct"):  # each file was stretched on its own
        clean = np.polyval(np.polyfit(clean[::3, ::3].ravel(), noisy[::3, ::3].ravel(), 1), clean)
    part = window(rng, noisy.shape, [int(rng.choice([128, 192, 256, 256, 384, 512]))] * 2)
    noisy, clean = (
        (image[part].swapaxes(0, 1) for image in (noisy, clean)) if rng.random() < 0.5 else (noisy[part], clean[part])
    )
    if rng.random() < 0.12:
        noisy, clean = (eight_bit(image.mean(axis=2, keepdims=True)) / 255 for image in (noisy, clean))
    return Draw(f"{name}: real", clean, noisy, None)


def thumbnail(rng, size, held_out):
    image = read(rng.choice(files_of(pick(rng, PHOTOGRAPHS | {"georgia_tech": 12, "portraits": 5}), held_out))) / 255
    image = resized(image, min(size[0] / image.shape[0], 1))
    return "thumbnail", image.mean(axis=2, keepdims=True) if rng.random() < 0.4 else image


def faint_pattern(rng, size, held_out):
    image = patterned(rng, size, held_out)[1]
    return "pattern", image.mean() + (image - image.mean()) * between(rng, 0.1, 1)


def close_call(rng, held_out):
    """Scenes that look most like noise: clean, or under plain noise that is faint beside them."""
    kinds = {(thumbnail, 20, 90): 6, (printed, 14, 64): 2, (printed, 100, 320): 4, (faint_pattern, 90, 256): 3}
    make, smallest, largest = pick(rng, kinds | {(photograph, 160, 512): 4})
    label, clean = make(rng, (side := int(between(rng, smallest, largest)), side), held_out)
    clean, kind = clean.clip(0, 1), pick(rng, {"none": 4, "even white": 5, "shot": 1.5})
    level = between(rng, 0.03, 0.12) if side < 50 else between(rng, 0.009, 0.05)
    noise = level * rng.standard_normal(clean.shape) * {"none": 0, "even white": 1, "shot": np.sqrt(2 * clean)}[kind]
    noisy = eight_bit(clean + noise) / 255 if rng.random() < 0.5 else clean + noise
    return Draw(f"{label}: {kind}", noisy if kind == "none" else clean, noisy)


def draw(seed, held_out=False, many_outliers=True):
    rng = np.random.default_rng([seed, held_out])
    if not many_outliers and seed % 5 == 3:
        return close_call(rng, held_out)
    kind = pick(rng, {"real": 13, "none": 26, "measured": 39, "compressed": 7, "outliers": 8 + 22 * many_outliers})
    if kind == "real":
        return real_pair(rng, held_out)
    # Real pairs are large, so clean scenes must often be: size would give the answer away.
    sides = SIDES | (LARGE if kind == "none" else {}) | (SMALL if many_outliers else {})
    label, clean = scene(rng, held_out, sides)
    if rng.random() < 0.08:  # linear light, as instruments record it
        clean = clean ** rng.uniform(2, 4)
    if kind == "none":
        clean = through_jpeg(clean, rng.uniform(60, 98)) if rng.random() < 0.12 else clean
        noisy = clean = eight_bit(clean) / 255 if rng.random() < 0.85 else clean
    elif kind == "compressed":
        noisy = through_jpeg(
            clean + between(rng, 0.02, 0.12) * grain(rng, clean, pick(rng, {"white": 4, "camera": 1})),
            rng.uniform(60, 97),
        )
    else:
        kind, noisy = (with_outliers if (has_outliers := kind == "outliers") else measured)(rng, clean)
        noisy = eight_bit(noisy) / 255 if rng.random() < 0.55 else noisy
        if rng.random() < 0.04:  # cut out
            outside = smooth_field(rng, clean.shape[:2], max(clean.shape))[..., None] > 0.5
            clean, noisy = np.where(outside, rng.choice([0, 1]), [clean, noisy])
        return Draw(f"{label}: {kind}", clean, noisy, has_outliers)
    return Draw(f"{label}: {kind}", clean, noisy)
