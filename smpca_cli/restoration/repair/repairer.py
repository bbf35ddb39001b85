"""Repairing the pictures of a folder: learn from a bounded number of them once, then take each on its own."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from smpca_cli.algebra.runners import Runner
from smpca_cli.algebra.samples import spread_out
from smpca_cli.algebra.tensors import Array, Shape
from smpca_cli.errors import SmpcaError
from smpca_cli.restoration.estimate import NoiseEstimate
from smpca_cli.restoration.repair.alignment import are_aligned
from smpca_cli.restoration.repair.filling import fill_holes, improve, shown_to_help
from smpca_cli.restoration.repair.finding import Finder, find_covers
from smpca_cli.restoration.repair.library import Library, Source, room_for
from smpca_cli.restoration.repair.polishing import noise_between
from smpca_cli.restoration.repair.smoothing import block_sums, enlarged, grown
from smpca_cli.restoration.restorer import Restorer

FEWEST_TO_FIND = 5  # pictures, examples included: with fewer, no majority says which one is covered
SMALLEST_SIDE = 8  # pixels; the cues of a cover need room
BLOCK, FEWEST_WHOLE_BLOCKS = 8, 0.2  # noise is measured in such blocks; this share of the known ones must be whole
CHECKED = 12  # pictures whose alignment stands for all


class CannotFind(SmpcaError):
    """The pictures do not show what each should look like. The caller says how to mark the holes."""


@dataclass(frozen=True)
class Repairer:
    """What was learned from a folder. With no library, each picture is filled from itself."""

    library: Library | None = None
    members: Mapping[int, int] = field(default_factory=dict)  # from a picture's index to its number in the library
    shape: Shape = ()  # of the pictures that the library serves
    finder: Finder | None = None  # if holes are found, and not given
    denoises: bool = False
    strength: float | None = None  # of the denoising; None is `auto`

    def found(self, planes: Array, index: int) -> Array:
        """The boolean (height, width) covers of the picture of that index."""
        assert self.library and self.finder
        own, step = self.members.get(index), self.library.step
        cover = self.finder.covered(self.library.like_ours(planes)) if own is None else self.library.holes[own]
        # A reduced cell may hide a corner of the cover.
        return enlarged(grown(cover, steps=int(step > 1)), side=step, size=planes.shape[1:])

    def repair(
        self, planes: Array, holes: Array, index: int, runner: Runner, *, bounded: bool, hidden: Array | None = None
    ) -> tuple[Array, NoiseEstimate | None]:
        """Fill the boolean `holes` of floating (channel, height, width) planes, and denoise the rest if asked.

        `holes` is (height, width), or has the planes' shape where only some channels of a pixel are lost.
        Pixels that are `hidden` (transparent) are neither used nor, outside the holes, changed. `index` is its place
        in the folder, and a `bounded` one stays in [0, 1]. Returns new planes, and any measured noise.
        """
        cells, noise = np.broadcast_to(holes, planes.shape), None
        unknown = holes if holes.ndim == 2 else np.asarray(holes.any(axis=0))
        if hidden is not None and unknown.any() and not (unknown | hidden).all():
            unknown = unknown | hidden
        if self.denoises:
            planes, noise = self._denoised(
                planes, unknown if hidden is None else unknown | hidden, runner, bounded=bounded
            )
        library = self.library if planes.shape == self.shape else None
        result = fill_holes(planes, unknown, runner, library=library, own=self.members.get(index))
        guesses, lost = result[:, unknown], cells[:, unknown]
        if not lost.all():
            # What the guess misses in a pixel's surviving channels, it likely misses in the others too.
            kept = planes[:, unknown]
            guesses += np.where(lost, 0, kept - guesses).sum(axis=0) / np.maximum((~lost).sum(axis=0), 1)
        result[:, unknown] = np.where(lost, guesses.clip(0, 1) if bounded else guesses, planes[:, unknown])
        return result, noise

    def _denoised(self, planes: Array, unknown: Array, runner: Runner, *, bounded: bool) -> tuple[Array, NoiseEstimate]:
        whole, hidden = planes, unknown if unknown.any() else None
        if hidden is not None and not unknown.all():
            # The filter's patches reach into the holes, so those get a first fill.
            scattered = (block_sums(unknown, side=BLOCK) == 0).mean() < FEWEST_WHOLE_BLOCKS * (~unknown).mean()
            whole = fill_holes(planes, unknown, runner, library=None, own=None, rough=not scattered)
            if scattered:  # too few blocks are whole to measure on, so the fill gets as much noise as the rest
                draws = np.random.default_rng(0).standard_normal((len(planes), np.count_nonzero(unknown)))
                whole[:, unknown] += noise_between(planes, unknown) * draws
                whole, hidden = whole.clip(0, 1) if bounded else whole, None
        cleaned, noise = Restorer(None).restore(whole, runner=runner, strength=self.strength, hidden=hidden)
        np.copyto(cleaned := cleaned.clip(0, 1) if bounded else cleaned, planes, where=unknown)
        return cleaned, noise


def _with_library(
    pictures: Mapping[int, Source], examples: Sequence[Source], shape: Shape, runner: Runner
) -> tuple[Repairer, Library]:
    """A repairer whose library holds the examples, and then as many of the pictures as there is room for."""
    sources = [examples[number] for number in spread_out(len(examples), room_for(shape))]
    indices = list(pictures)
    chosen = [indices[number] for number in spread_out(len(indices), room_for(shape) - len(sources))]
    members = {index: len(sources) + number for number, index in enumerate(chosen)}
    library = Library.read([*sources, *(pictures[index] for index in chosen)], shape, runner)
    return Repairer(library, members, shape), library


def for_marked(
    pictures: Sequence[Source], shapes: Sequence[Shape], examples: Sequence[Source], runner: Runner
) -> Repairer:
    """A repairer for pictures that come with their holes, and have these (channel, height, width) `shapes`.

    It learns from those of the commonest shape, and from `examples` of that shape, if they fill trial holes better
    than a smooth fill does.
    """
    shape = commonest(shapes)
    alike = {index: source for index, source in enumerate(pictures) if shapes[index] == shape}
    if len(alike) + len(examples) < 2:
        return Repairer()
    repairer, library = _with_library(alike, examples, shape, runner)
    if library.holes.any():
        pattern = library.holes[np.argmax(library.holes.sum(axis=(1, 2)))]
        if (library.holes == pattern).all():
            return Repairer()
    else:
        pattern = np.zeros_like(library.holes[0])
        pattern[: len(pattern) // 5 + 1, : pattern.shape[1] // 5 + 1] = True
    if not shown_to_help(library, pattern, runner):
        return Repairer()
    improve(library, runner)
    return repairer


def commonest(shapes: Sequence[Shape]) -> Shape:
    return Counter(shapes).most_common(1)[0][0]


def for_found(pictures: Sequence[Source], shape: Shape, examples: Sequence[Source], runner: Runner) -> Repairer:
    """A repairer that finds the covers of aligned pictures of one (channel, height, width) `shape`.

    With enough clean `examples`, it learns from those alone. Raises CannotFind for too few, too small or unaligned
    pictures.
    """
    if (count := len(pictures) + len(examples)) < FEWEST_TO_FIND:
        raise CannotFind(
            f"Finding what covers a picture takes at least {FEWEST_TO_FIND} aligned ones, and there are only {count}."
        )
    if min(shape[1:]) < SMALLEST_SIDE:
        raise CannotFind(f"Finding what covers a picture takes at least {SMALLEST_SIDE} pixels a side.")
    learned_from = {} if len(examples) >= FEWEST_TO_FIND - 1 else dict(enumerate(pictures))
    repairer, library = _with_library(learned_from, examples, shape, runner)
    indices = list(repairer.members or range(len(pictures)))
    checked = [indices[number] for number in spread_out(len(indices), CHECKED)]
    trials = [(library.like_ours(pictures[index]()[0]), repairer.members.get(index)) for index in checked]
    if not are_aligned(library.pictures, trials):
        others = "each other" if learned_from else "the examples"
        raise CannotFind(f"The pictures are not aligned with {others}, so nothing shows what each should look like.")
    trusted = len(library.pictures) - len(repairer.members)
    return replace(repairer, finder=find_covers(library, runner, trusted=trusted))
