"""Fit the coefficients of doubt, and write them to smpca_cli/restoration/noise/doubt.json.

python scripts/fit_doubt.py [outliers] [variance] [spectrum] [--draws N] [--keep FOLDER] [--refine]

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
from smpca_cli.restoration.noise.values import paint_cues
from smpca_cli.restoration.outlier_removal import believed, first_removal
from smpca_cli.restoration.planes import halved, to_opponents
from smpca_cli.restoration.work import start_work

TABLE = Path(doubt.__file__).with_name("doubt.json")
ANSWERS = {
    "outliers": ("stray", "stuck", "among noise"),
    "variance": ("curve", "field", "channels"),
    "spectrum": ("share of the rise", "excess"),
}
# A fit starts with many mixtures of all cues, and is pruned to so many coefficients, besides each sum's constant.
MIXTURES, COEFFICIENTS = (
    {"outliers": 16, "variance": 8, "spectrum": 26},
    {"outliers": 190, "variance": 80, "spectrum": 330},
)
UNSEEN = 10**-5.2  # an error that no longer shows
HARM = 0.7  # a decibel by which a picture ends under its input counts so much more
SMOOTHING_HARM = 1.1  # the same, for detail that is smoothed away
GUIDE = 1.2  # decibels of loss, for each unit by which the log of a believed variance is off
TRIED_BAND = 64  # a large picture is tried on sixteen squares of this side
TOLD = np.array([0, 1 / 128, 1 / 20, 1 / 5, 0.5, 1, 2])  # the shares of a floor that the filter is tried with


def decibels(error):
    return 10 * np.log10(error + UNSEEN)


def started(drawn, seed):
    """The work, the clean planes on its scale, and its unit of variance. Some draws are stored in other units."""
    gain = [300, 0.3 + seed % 100 / 100, 1, 1][seed % 4]
    noisy, clean = (
        np.moveaxis(image, 2, 0).astype("f4", order="C") * np.float32(gain) for image in (drawn.noisy, drawn.clean)
    )
    work = start_work(noisy)
    return work, work.range.normalised(clean[: len(work.planes)]), (work.range.unit / gain) ** 2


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
        work, clean = plan.surveyed(work, band=plan.OUTLIER_BAND), plan.survey(clean, band=plan.OUTLIER_BAND)
    planes, repeats = work.planes, repeats_of(work.planes, work.bounds, hidden=None, painted=work.painted)
    found, cues = fit_outliers(planes, repeats, work.bounds)
    if drawn.has_outliers is False:  # then any removal is a mistake, and loses light
        result = first_removal(Outliers(found.law, False, False), planes, repeats, found)
        harm = decibels(unit * np.mean((result - clean) ** 2)) - decibels(unit * np.mean((planes - clean) ** 2))
        lost_light = abs(result.mean() - planes.mean()) / (clean.mean() - clean.min() + 1e-3)
        return cues, np.array([0, *[1.5 + (1 + HARM) * max(harm, 0) + min(30 * lost_light, 8)] * 4])
    trials = [planes]
    for only_stuck in (False, True):
        own = believed(Outliers(found.law, only_stuck, False), planes, repeats, found)
        trials += [
            first_removal(Outliers(found.law, only_stuck, among), planes, repeats, own) for among in (False, True)
        ]
    if drawn.has_outliers is None:  # the filters make real noise much alike at fine scales, whatever the answer
        errors = [best_filtered_error(halved(halved(trial)), halved(halved(clean))) for trial in trials]
        losses = decibels(unit * np.array(errors)) + np.array([0, 1.5, 0.2, 1.5, 0.3])
    else:
        # The trials lack the later rounds. Taming gains more from those under noise, and filling does without it.
        is_noisy = np.median(np.abs(planes - clean)[found.weights >= min(found.weights.max(), 0.5)]) * unit**0.5 > 0.004
        errors = [best_filtered_error(trial, clean) for trial in trials]
        losses = decibels(unit * np.array(errors)) + np.array([1, *[1.5 * is_noisy, 1.5 * (not is_noisy)] * 2])
        losses[np.s_[1:3] if drawn.only_stuck else np.s_[3:]] += 0.7  # the run should also name the right kind
    return cues, losses - losses.min()


def variance_example(drawn, work, clean, _):
    """The misfit of the true log variance is quadratic in the three shares: its matrix."""
    if not plan.take_outliers(work, sample := plan.surveyed(work)):
        plan.take_darkness(sample)
    trend, cues = plan.variance_trend(sample, tuple(map(np.arange, clean.shape[1:])))
    noise = blocks_of(sample.planes - clean, sample.unmeasured, step=8)
    scene, energy = blocks_of(clean, None, step=8), noise.energy.mean(axis=-1) + ROUNDING
    truth = np.log(energy)
    light = (scene.means - trend.darkest) / trend.span
    nearest = [
        np.abs(np.subtract.outer(4 + 8 * np.arange(count), places)).argmin(axis=1)
        for count, places in zip(truth.shape[1:], trend.places, strict=True)
    ]
    parts = [
        variance.log_curve(trend.curve, light.reshape(len(light), -1)).reshape(light.shape),
        variance.MOST_FIELD * trend.field[np.ix_(*nearest)],
        trend.channels[:, None, None],
        -truth,
    ]
    parts = np.array([np.broadcast_to(part, truth.shape)[:, noise.usable].ravel() for part in parts])
    if drawn.has_outliers is None:  # a camera leaves more noise on texture, where more filtering does no good
        parts[3] -= parts[1] * np.cov(parts[1], parts[3])[0, 1] / (parts[1].var() + 1e-9)
    # The level matters most where noise is strong, and as far as the scene lets a filter remove it.
    own, detail = energy[:, noise.usable].ravel(), scene.rings[:, 2:].mean(axis=1)[:, noise.usable].ravel()
    removable = np.average((own - ROUNDING) / (own + detail), weights=own)
    return cues, np.cov(parts, bias=True, aweights=own**0.25) * max(
        removable**2, 0.05 if drawn.noisy is drawn.clean else 0.4
    )


def ring_errors(difference):
    """(kind, ring): each ring's part of the mean square of opponent planes."""
    rings = blocks_of(difference, None, step=8 if difference[0].size > 4000 else 4).rings.mean(axis=(2, 3))
    parts = rings * np.bincount(floors.RING_OF[1:]) / 64 / len(difference)
    return np.stack([parts[0], parts[1:].sum(axis=0)])


def spectrum_example(drawn, work, clean, unit):
    """The error of each band, when the quickest filter is told each share of the floor; and the true noise."""
    planned, sample = plan.cleared_survey(work)
    paint = paint_cues(sample.planes[0], sample.painted, sample.unmeasured)
    planned = replace(planned, stabiliser=plan.even_variance(sample, work.planes.shape))
    found = plan.floors_for(planned, sample, work.planes.shape, paint)
    stabiliser, planes = planned.stabiliser, sample.planes
    raw = np.mean(np.square(stabiliser.inverse(to_opponents(planes.copy(), back=True)) - clean))
    if curve := stabiliser.curve:
        clean = np.interp(clean, curve.values, curve.moments[0]).astype("f4")
    clean = to_opponents(replace(stabiliser, curve=None).forward(clean))
    clean += (planes - clean).mean(axis=(1, 2), keepdims=True)
    unit *= np.clip((raw + 1e-5) / (np.mean(np.square(planes - clean)) + 1e-5), 0.3, 3)
    gain, sizes = stabiliser.gain(len(planes)), floors.sizes_for(*planes.shape[1:])
    kept = 1 if sample.unmeasured is None else plan.survey(~sample.unmeasured, band=TRIED_BAND)
    errors, truth = np.zeros((2, floors.BANDS, len(TOLD))), np.zeros((2, floors.BANDS))
    for size in range(sizes):
        spectrum = found.spectra[size].copy()
        spectrum[:, 0] = spectrum[:, 1]
        noisy, wanted = plan.survey(planes, band=TRIED_BAND), plan.survey(clean, band=TRIED_BAND)
        canvas = Canvas(noisy, GroupNoise(spectrum, gain, 16))
        groups, bands = canvas.groups(1), np.s_[4 + size : 5 + size] if size else np.s_[:5]
        for number, share in enumerate(TOLD):
            result = canvas.cropped(canvas.shrunk(groups, 7 * share)) if share else noisy
            rings = ring_errors(((result - wanted) * (1 if size else kept)).astype("f4"))
            errors[:, bands, number] = rings[:, :1] if size else rings[:, ::-1]
        true = blocks_of(planes - clean, None if size else sample.unmeasured, step=4)
        rings = floors.by_kind(true.rings[..., true.usable].mean(axis=-1)) * 4**size / found.mean_gain
        truth[:, bands] = rings[:, :1] if size else rings[:, ::-1]
        planes, clean = halved(planes), halved(clean)
    return found.cues, (found.levels, unit * errors, truth)


def example(name, held_out, seed):
    drawn = draw(seed, held_out, many_outliers=name == "outliers")
    work, clean, unit = started(drawn, seed)
    if work.bounds[0] == work.bounds[1]:
        return None
    cues, target = {"outliers": outlier_example, "variance": variance_example, "spectrum": spectrum_example}[name](
        drawn, work, clean, unit
    )
    return drawn.label, {key: np.array(value, "f4") for key, value in cues.items() if key != "1"}, target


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


def shares_of(torch, log_odds):
    """As noise/doubt.py gives them, with the cut at 0 rounded off so that a slope is left."""
    share = torch.sigmoid(log_odds)
    return (1 + doubt.SURE) * share**2 / (share + doubt.SURE)


def outlier_losses(torch, answer, cues, targets):
    stray, stuck, noisy = torch.sigmoid(answer(cues)).T
    kinds = stray, (1 - stray) * stuck
    chances = [(1 - stray) * (1 - stuck), *(kind * among for kind in kinds for among in (1 - noisy, noisy))]
    losses = (torch.stack(chances, 1) * targets[0]).sum(1)
    # An expected loss has no slope once an answer is sure and wrong. This term keeps one.
    best = torch.softmax(-3 * targets[0], 1)
    return losses, -0.15 * (best * torch.log(torch.stack(chances, 1) + 1e-9)).sum(1) * targets[0].amax(1).clamp(max=8)


def variance_losses(torch, answer, cues, targets):
    """A filter whose log variance is off by d loses about 3 d^2 decibels, and less and less beyond."""
    # The level is read in quiet places, so a curve that is too flat leaves bright ones noisy: it counts as flatter.
    shares = torch.nn.functional.pad(shares_of(torch, answer(cues)) * torch.tensor([0.8, 0.9, 1]), (0, 1), value=1.0)
    misfit = torch.einsum("ni,nij,nj->n", shares, targets[0], shares).clamp(min=0)
    return 2 * torch.log(misfit + 0.3) - 2 * np.log(0.3), 0.003 * shares[:, :3].sum(1)


def spectrum_losses(torch, answer, cues, targets):
    levels, errors, truth = targets
    is_colour = 1 - cues["picture is gray"][:, 0, 0]
    mixed = [kind.unbind(1) for kind in answer.mixed(cues).unbind(1)]

    def share(kind, band, later):
        return shares_of(torch, answer.of(mixed[kind][band] + answer.mixed(later, constant=False))).unbind(1)

    found = floors.believed_levels(levels.permute(1, 2, 0), is_colour, share, torch)
    believed_ = torch.stack([torch.stack(kind, 1) for kind in found], 1)
    told = torch.tensor(TOLD, dtype=torch.float32).sqrt()

    def error_at(variances):
        place = (variances / levels + 1e-8).sqrt()[..., None]
        return errors[..., 0] + (((place - told[:-1]) / told.diff()).clamp(0, 1) * errors.diff()).sum(-1)

    # A wrong level earns nothing, though the small filter would gain by more in a smooth scene and by less in print.
    error = torch.maximum(error_at(believed_), at_truth := error_at(truth))
    losses = 10 * torch.log10((error.sum((1, 2)) + UNSEEN) / (errors.amin(-1).sum((1, 2)) + UNSEEN))
    unharmed = torch.maximum(errors[..., 0].sum((1, 2)), at_truth.sum((1, 2)))
    harm = 10 * torch.log10((error.sum((1, 2)) + UNSEEN) / (unharmed + UNSEEN))
    losses = losses + SMOOTHING_HARM * harm.clamp(min=0)
    # The small filter is only a stand-in for the real ones, which are made for the true level.
    weights = errors[..., 0].sqrt() + 1e-4 * (errors[..., -1] > 0)
    off = torch.log((believed_ + 2 * ROUNDING) / (truth + 2 * ROUNDING))
    return losses, GUIDE * (weights * ((off**2 + 0.01).sqrt())).sum((1, 2)) / (weights.sum((1, 2)) + 1e-12)


class Answer:
    """The model of noise/doubt.py, with gradients, on standardised cues."""

    def __init__(self, torch, cues, mixtures, answers):
        self.torch, self.names, self.answer_names = torch, list(cues), answers
        self.means = torch.stack([cue.mean() for cue in cues.values()])
        self.scales = torch.stack([cue.std() + 1e-6 for cue in cues.values()])
        self.mixing = (0.15 * torch.randn(len(cues), mixtures + len(answers))).requires_grad_()
        self.answers = (0.3 * torch.randn(mixtures, len(answers))).requires_grad_()
        self.constants = (0.3 * torch.randn(mixtures + len(answers))).requires_grad_()

    def mixed(self, cues, constant=True):
        rows = [self.names.index(name) for name in cues]
        values = (self.torch.stack(list(cues.values()), -1) - self.means[rows]) / self.scales[rows]
        return values @ self.mixing[rows] + self.constants if constant else values @ self.mixing[rows]

    def of(self, mixed):
        return self.torch.tanh(mixed[:, : len(self.answers)]) @ self.answers + mixed[:, len(self.answers) :]

    def __call__(self, cues):
        return self.of(self.mixed(cues))

    def strongest(self, count):
        """Masks of `mixing` and `answers` that keep the `count` coefficients with most effect on the answers."""
        mixing, answers = self.mixing.detach().abs(), self.answers.detach().abs()
        outward = self.torch.nn.functional.pad(answers.norm(dim=1), (0, answers.shape[1]), value=2.0).sqrt()
        effects = [mixing * outward, answers * mixing[:, : len(answers)].norm(dim=0).clamp(max=1)[:, None]]
        least = self.torch.cat([effect.ravel() for effect in effects]).topk(count).values[-1]
        return [(effect >= least) & (effect > 0) for effect in effects]

    def start_from(self, table):
        """The inverse of `table`."""
        count, tensor = len(self.answers), self.torch.tensor
        unused = [{}] * (count - len(table["mixtures"]))
        sums = [*table["mixtures"].values(), *unused, *table["answers"].values()]
        mixing = tensor([[terms.get(name, 0.0) for terms in sums] for name in self.names])
        self.mixing.data = mixing * self.scales[:, None]
        self.constants.data = tensor([terms.get("1", 0.0) for terms in sums]) + self.means @ mixing
        self.answers.data = tensor([[terms.get(f"m{n + 1}", 0.0) for terms in sums[count:]] for n in range(count)])

    def table(self):
        def terms(names, values):
            return {name: float(f"{value:.4g}") for name, value in zip(names, values.tolist(), strict=True) if value}

        mixing = self.mixing / self.scales[:, None]
        columns = self.torch.cat([(self.constants - self.means @ mixing)[None], mixing]).T
        sums = [terms(["1", *self.names], column) for column in columns]
        used = [number for number, row in enumerate(self.answers) if row.any()]
        mixtures = {f"m{place + 1}": sums[number] for place, number in enumerate(used)}
        answers = zip(self.answer_names, sums[len(self.answers) :], self.answers[used].T, strict=True)
        return {"mixtures": mixtures, "answers": {name: own | terms(mixtures, row) for name, own, row in answers}}


def fit(name, sets, steps, start=None):
    """From the table `start`, it takes small steps with the same cues, so that what held mostly still holds."""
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
    answer = Answer(torch, cues | later, MIXTURES[name], ANSWERS[name])
    if start:
        answer.start_from(start)
    weights = [answer.mixing, answer.answers]
    optimiser = torch.optim.AdamW([*weights, answer.constants], weight_decay=0.003, betas=(0.9, 0.99))
    schedule = torch.optim.lr_scheduler.OneCycleLR(
        optimiser, 0.008 if start else 0.04, total_steps=steps, pct_start=0.05, anneal_strategy="linear"
    )
    total, masks = sum(part.numel() for part in weights), [part != 0 for part in weights]
    for step in range(steps):
        some = torch.randint(len(sets[0]), (512,))
        losses, guidance = losses_of(
            torch, answer, {key: cue[some] for key, cue in cues.items()}, [part[some] for part in targets]
        )
        optimiser.zero_grad()
        ((losses + guidance).mean() + 1e-4 * sum(part.abs().sum() for part in weights)).backward()
        torch.nn.utils.clip_grad_norm_([*weights, answer.constants], 1)
        optimiser.step()
        schedule.step()
        if step % 20 == 0 and not start:  # pruning runs from a fifth of the steps to 70% of them, fast at first
            left = np.clip((0.7 - step / steps) / 0.5, 0, 1) ** 3
            masks = answer.strongest(round(COEFFICIENTS[name] + left * (total - COEFFICIENTS[name])))
        for part, mask in zip(weights, masks, strict=True):
            part.data *= mask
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
    parser.add_argument("--draws", type=int, default=30_000)
    parser.add_argument("--steps", type=int, default=7000)
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--keep", type=Path, help="a folder that keeps the examples between runs")
    parser.add_argument("--refine", action="store_true", help="start from the present coefficients")
    given = parser.parse_args()
    for name in given.questions:
        tables = json.loads(TABLE.read_text()) if TABLE.exists() else {}
        found = examples(name, given.draws, given.keep, given.jobs)
        tables[name] = fit(name, found, given.steps, tables[name] if given.refine else None)
        # One sum a line.
        text = re.sub(
            r"{\s+([^{}]*?)\s+}", lambda terms: f"{{{' '.join(terms[1].split())}}}", json.dumps(tables, indent=1)
        )
        TABLE.write_text(text + "\n")
        doubt.question.cache_clear()


if __name__ == "__main__":
    main()
