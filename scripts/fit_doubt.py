"""Fit the coefficients of doubt, and write them to smpca_cli/restoration/noise/doubt.json.

python scripts/fit_doubt.py [outliers] [variance] [spectrum] [--draws N] [--keep FOLDER]

Each question is fitted on pictures as the answers to those before it leave them, so refit the later ones too.
It needs SMPCA_TEST_DATA and `pip install torch`. The losses printed are in decibels, on held-out scenes as well.
"""

import argparse
import json
import pickle
import re
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from draws import draw

from smpca_cli.restoration import plan
from smpca_cli.restoration.filters.groups import Canvas, GroupNoise
from smpca_cli.restoration.noise import doubt, floors, variance
from smpca_cli.restoration.noise.blocks import blocks_of
from smpca_cli.restoration.noise.description import ROUNDING, Gain
from smpca_cli.restoration.noise.outliers import Outliers, fit_outliers, repeats_of
from smpca_cli.restoration.outlier_removal import believed, first_removal
from smpca_cli.restoration.planes import halved, to_opponents
from smpca_cli.restoration.work import start_work

TABLE = Path(doubt.__file__).with_name("doubt.json")
MIXTURES = {"outliers": 7, "variance": 6, "spectrum": 14}
UNSEEN = 10**-4.7  # an error that no longer shows
TOLD = np.array([0, 1 / 64, 1 / 16, 1 / 5, 0.45, 0.9, 1.6])  # the shares of a floor that the filter is tried with


def decibels(error):
    return 10 * np.log10(error + UNSEEN)


def started(drawn, seed):
    """The work, and the clean planes on its scale. Some draws are stored in other units."""
    noisy, clean = (
        np.moveaxis(image, 2, 0).astype("f4") * (300 if seed % 4 == 0 else 1) for image in (drawn.noisy, drawn.clean)
    )
    work = start_work(np.ascontiguousarray(noisy))
    return (
        work,
        work.range.normalised(clean[: len(work.planes)]),
        (work.range.unit / (300 if seed % 4 == 0 else 1)) ** 2,
    )


def best_filtered_error(planes, clean):
    """The least error of the planes as they are, and under the quick filter at a few levels."""
    planes, clean = to_opponents(planes.copy()), to_opponents(clean.copy())
    canvas = Canvas(planes, GroupNoise(np.ones((len(planes), 64), "f4"), Gain(), 16))
    errors = [float(np.mean(np.square(planes - clean)))]
    for factor in (3, 7):
        errors.append(
            float(
                np.mean(np.square(canvas.cropped(canvas.shrunk(canvas.groups(1), factor * errors[0] + 1e-9)) - clean))
            )
        )
    return min(errors)


def outlier_example(drawn, work, clean, unit):
    """The loss of no removal, then of each pair of answers: only stuck cells, and among noise."""
    if max(work.planes.shape[1:]) > 256:
        work, clean = plan.surveyed(work, plan.OUTLIER_BAND), plan.survey(clean, plan.OUTLIER_BAND)
    planes, repeats = work.planes, repeats_of(work.planes, work.bounds, hidden=None, painted=work.painted)
    found, cues = fit_outliers(planes, repeats, work.bounds)
    if not drawn.has_outliers:  # then any removal is a mistake, and loses light
        harm = decibels(
            unit * np.mean((first_removal(Outliers(found.law, False, False), planes, repeats, found) - clean) ** 2)
        )
        return cues, np.array([0, *[1.5 + max(harm - decibels(unit * np.mean((planes - clean) ** 2)), 0)] * 4])
    errors = [best_filtered_error(planes, clean)]
    for only_stuck in (False, True):
        own = believed(Outliers(found.law, only_stuck, False), planes, repeats, found)
        for among_noise in (False, True):
            cleared = first_removal(Outliers(found.law, only_stuck, among_noise), planes, repeats, own)
            errors.append(best_filtered_error(cleared, clean))
    # The trials lack the later rounds. Taming gains more from those under noise, and filling does without it.
    is_noisy = np.median(np.abs(planes - clean)[found.weights > 0.5]) * unit**0.5 > 0.004
    losses = decibels(unit * np.array(errors)) + np.array([0.5, *[1.5 * is_noisy, 1.5 * (not is_noisy)] * 2])
    return cues, losses - losses.min()


def variance_example(drawn, work, clean, _):
    """The misfit of the true log variance is quadratic in the three shares: its matrix."""
    plan.take_outliers(work, sample := plan.surveyed(work))
    trend = variance.fit_variance(sample.planes, sample.unmeasured, tuple(map(np.arange, clean.shape[1:])))
    noise = blocks_of(sample.planes - clean, sample.unmeasured, step=8)
    truth = np.log(noise.energy.mean(axis=-1) + 4 * ROUNDING)
    light = (blocks_of(clean, None, step=8).means - trend.darkest) / trend.span
    nearest = [
        np.abs(np.subtract.outer(4 + 8 * np.arange(count), places)).argmin(axis=1)
        for count, places in zip(truth.shape[1:], trend.places, strict=True)
    ]
    parts = [
        variance.log_curve(trend.curve, light.reshape(len(light), -1)).reshape(light.shape),
        trend.field[np.ix_(*nearest)],
        trend.channels[:, None, None],
        -truth,
    ]
    parts = np.array([np.broadcast_to(part, truth.shape)[:, noise.usable].ravel() for part in parts])
    # Evening a clean picture does no harm, except that it hides how uneven its texture is.
    return trend.cues, np.cov(parts, bias=True) * (0.3 if drawn.noisy is drawn.clean else 1)


def ring_errors(difference):
    """(kind, ring): each ring's part of the mean square of opponent planes."""
    rings = blocks_of(difference, None, step=8 if difference[0].size > 4000 else 4).rings.mean(axis=(2, 3))
    parts = rings * np.bincount(floors.RING_OF[1:]) / 64 / len(difference)
    return np.stack([parts[0], parts[1:].sum(axis=0)])


def spectrum_example(drawn, work, clean, unit):
    """The error of each band, when a small group filter is told each share of the floor; and the true noise."""
    plan.take_outliers(work, sample := plan.surveyed(work))
    raw = np.mean(np.square(sample.planes - clean))
    stabiliser, counts = plan.even_variance(sample, clean.shape)
    sample = replace(sample, painted=None) if counts else sample
    if curve := stabiliser.curve:
        clean = np.interp(clean, curve.values, curve.moments[0]).astype("f4")
    clean, planes = to_opponents(replace(stabiliser, curve=None).forward(clean)), to_opponents(sample.planes)
    clean += (planes - clean).mean(axis=(1, 2), keepdims=True)
    unit *= np.clip((raw + 1e-5) / (np.mean(np.square(planes - clean)) + 1e-5), 0.3, 3)
    gain, sizes = stabiliser.gain(len(planes)), floors.sizes_for(*planes.shape[1:])
    found = floors.floors_of(planes, sample.unmeasured, gain, sizes)
    kept = 1 if sample.unmeasured is None else ~sample.unmeasured
    errors, truth = np.zeros((2, floors.BANDS, len(TOLD))), np.zeros((2, floors.BANDS))
    for size in range(sizes):
        spectrum = found.spectra[size].copy()
        spectrum[:, 0] = spectrum[:, 1]
        canvas = Canvas(planes, GroupNoise(spectrum, gain, 16))
        groups, bands = canvas.groups(4), np.s_[4 + size : 5 + size] if size else np.s_[:5]
        for number, share in enumerate(TOLD):
            result = (
                canvas.cropped(canvas.shrunk(groups, 0.9 * share, canvas.shrunk(groups, 7.5 * share)))
                if share
                else planes
            )
            rings = ring_errors(((result - clean) * (1 if size else kept)).astype("f4"))
            errors[:, bands, number] = rings[:, :1] if size else rings[:, ::-1]
        true = blocks_of(planes - clean, None if size else sample.unmeasured, step=4)
        rings = floors.by_kind(true.rings[..., true.usable].mean(axis=-1)) * 4**size / found.mean_gain
        truth[:, bands] = rings[:, :1] if size else rings[:, ::-1]
        planes, clean = halved(planes), halved(clean)
    return found.cues, (found.levels, unit * errors, truth)


def example(name, held_out, seed):
    drawn = draw(seed, held_out)
    work, clean, unit = started(drawn, seed)
    if work.bounds[0] == work.bounds[1]:
        return None
    cues, target = {"outliers": outlier_example, "variance": variance_example, "spectrum": spectrum_example}[name](
        drawn, work, clean, unit
    )
    return drawn.label, {key: np.array(value, "f4") for key, value in cues.items()}, target


def examples(name, count, keep, jobs):
    """Those to fit on, then a fifth as many of held-out scenes."""
    if keep and (kept := keep / f"{name}.pickle").exists():
        return pickle.loads(kept.read_bytes())
    first = 1_000_000 * list(MIXTURES).index(name)
    with ProcessPoolExecutor(jobs) as pool:
        found = [
            list(filter(None, pool.map(partial(example, name, held_out), range(first, first + size), chunksize=20)))
            for held_out, size in ((False, count), (True, count // 5))
        ]
    if keep:
        kept.write_bytes(pickle.dumps(found))
    return found


def outlier_losses(torch, answer, cues, targets):
    exist, stuck, noisy = torch.sigmoid(answer(cues)).T
    chances = [1 - exist, *(exist * a * b for a in (1 - stuck, stuck) for b in (1 - noisy, noisy))]
    losses = (torch.stack(chances, 1) * targets[0]).sum(1)
    # An expected loss has no slope once an answer is sure and wrong. This term keeps one.
    best = torch.softmax(-3 * targets[0], 1)
    return losses, -0.15 * (best * torch.log(torch.stack(chances, 1) + 1e-9)).sum(1) * targets[0].amax(1).clamp(max=8)


def variance_losses(torch, answer, cues, targets):
    """A filter whose log variance is off by d loses about 3 d^2 decibels, and less and less beyond."""
    shares = torch.nn.functional.pad(torch.sigmoid(answer(cues)), (0, 1), value=1.0)
    misfit = torch.einsum("ni,nij,nj->n", shares, targets[0], shares).clamp(min=0)
    return 2 * torch.log(misfit + 0.3) - 2 * np.log(0.3), 0.003 * shares[:, :3].sum(1)


def spectrum_losses(torch, answer, cues, targets):
    levels, errors, truth = targets
    is_colour = 1 - cues["picture is gray"][:, 0, 0]
    mixed = answer.mixed(cues)

    def share(kind, band, later):
        return torch.sigmoid(answer.of(mixed[:, kind, band] + answer.mixed(later, constant=False))[:, 0])

    found = floors.believed_levels(levels.permute(1, 2, 0), is_colour, share, torch)
    believed_ = torch.stack([torch.stack(kind, 1) for kind in found], 1)
    told = torch.tensor(TOLD, dtype=torch.float32).sqrt()
    place = (believed_ / levels + 1e-8).sqrt()[..., None]
    error = errors[..., 0] + (((place - told[:-1]) / told.diff()).clamp(0, 1) * errors.diff()).sum(-1)
    losses = 10 * torch.log10((error.sum((1, 2)) + UNSEEN) / (errors.amin(-1).sum((1, 2)) + UNSEEN))
    # The small filter is only a stand-in for the real ones, which are made for the true level.
    weights = errors[..., 0].sqrt() + 1e-4 * (errors[..., -1] > 0)
    off = torch.log((believed_ + 2 * ROUNDING) / (truth + 2 * ROUNDING))
    return losses, 1.2 * (weights * ((off**2 + 0.01).sqrt())).sum((1, 2)) / (weights.sum((1, 2)) + 1e-12)


class Answer:
    """The model of noise/doubt.py, with gradients, on standardised cues."""

    def __init__(self, torch, cues, mixtures, answers):
        self.torch, self.names = torch, list(cues)
        self.means, self.scales = (
            {name: measure(cue) for name, cue in cues.items()} for measure in (torch.mean, lambda cue: cue.std() + 1e-6)
        )
        self.mixing = (0.2 * torch.randn(len(cues) + 1, mixtures)).requires_grad_()
        self.answers = (0.3 * torch.randn(mixtures + 1, answers)).requires_grad_()

    def mixed(self, cues, constant=True):
        values = self.torch.stack([(cue - self.means[name]) / self.scales[name] for name, cue in cues.items()], -1)
        return values @ self.mixing[[self.names.index(name) for name in cues]] + constant * self.mixing[-1]

    def of(self, mixed):
        return self.torch.tanh(mixed) @ self.answers[:-1] + self.answers[-1]

    def __call__(self, cues):
        return self.of(self.mixed(cues))

    def table(self):
        def rounded(row):
            return [float(f"{value:.4g}") for value in row.tolist()]

        rows = {name: row / self.scales[name] for name, row in zip(self.names, self.mixing, strict=False)}
        constant = self.mixing[-1] - sum(row * self.means[name] for name, row in rows.items())
        return {
            "cues": {name: rounded(row) for name, row in rows.items()},
            "constant": rounded(constant),
            "answers": [rounded(column) for column in self.answers.T],
        }


def fit(name, sets, steps):
    import torch

    torch.manual_seed(0)
    torch.set_num_threads(1)

    def tensors(found):
        targets = zip(*(target if isinstance(target, tuple) else (target,) for *_, target in found), strict=True)
        cues = {key: torch.tensor(np.array([each[1][key] for each in found])) for key in found[0][1]}
        return cues, [torch.tensor(np.array(part, "f4")) for part in targets]

    (cues, targets), losses_of = (
        tensors(sets[0]),
        {"outliers": outlier_losses, "variance": variance_losses, "spectrum": spectrum_losses}[name],
    )
    later = {"rise": torch.tensor([0.0, 1.5]), "trust so far": torch.tensor([0.2, 1.0])} if name == "spectrum" else {}
    answer = Answer(torch, cues | later, MIXTURES[name], 1 if name == "spectrum" else 3)
    optimiser = torch.optim.AdamW([answer.mixing, answer.answers], weight_decay=0.01, betas=(0.9, 0.99))
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 0.04, total_steps=steps, pct_start=0.1)
    for _ in range(steps):
        some = torch.randint(len(sets[0]), (768,))
        losses, guidance = losses_of(
            torch, answer, {key: cue[some] for key, cue in cues.items()}, [part[some] for part in targets]
        )
        optimiser.zero_grad()
        (losses + guidance).mean().backward()
        torch.nn.utils.clip_grad_norm_([answer.mixing, answer.answers], 1)
        optimiser.step()
        schedule.step()
    for title, found in zip(("fitted", "held out"), sets, strict=True):
        losses, by_label = losses_of(torch, answer, *tensors(found))[0].detach().numpy(), defaultdict(list)
        for (label, *_), loss in zip(found, losses, strict=True):
            for part in label.split(": "):
                by_label[part].append(loss)
        worst = sorted(by_label, key=lambda label: -np.mean(by_label[label]))[:12]
        print(
            f"{name}, {title}: {losses.mean():.3f}; over 2 dB in {np.mean(losses > 2):.1%}; most in",
            ", ".join(f"{label} {np.mean(by_label[label]):.2f}" for label in worst),
            flush=True,
        )
    return answer.table()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("questions", nargs="*", default=list(MIXTURES))
    parser.add_argument("--draws", type=int, default=8000)
    parser.add_argument("--steps", type=int, default=4000)
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--keep", type=Path, help="a folder that keeps the examples between runs")
    given = parser.parse_args()
    for name in given.questions:
        tables = json.loads(TABLE.read_text()) if TABLE.exists() else {}
        tables[name] = fit(name, examples(name, given.draws, given.keep, given.jobs), given.steps)
        # One row of numbers a line.
        TABLE.write_text(
            re.sub(r"\[\s+([^][]*?)\s+]", lambda row: f"[{' '.join(row[1].split())}]", json.dumps(tables, indent=1))
            + "\n"
        )
        doubt.question.cache_clear()


if __name__ == "__main__":
    main()
