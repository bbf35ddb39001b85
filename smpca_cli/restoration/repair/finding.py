"""Finding what covers a part of a picture: connected areas that the other pictures cannot explain.

Each round guesses the picture from the others, ignoring what the last round took for covered, and two small
networks turn cues into chances: first of each pixel, then of each connected area as a whole.
`scripts/fit_cover_judges.py` fits them.
"""

import json
from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from typing import NamedTuple

import numpy as np

from smpca_cli.algebra.runners import Runner
from smpca_cli.algebra.samples import spread_out
from smpca_cli.algebra.tensors import Array
from smpca_cli.restoration.repair.cues import area_cues, cues_of, relative_misses
from smpca_cli.restoration.repair.expecting import Expectation
from smpca_cli.restoration.repair.library import Library
from smpca_cli.restoration.repair.rarity import Rarity
from smpca_cli.restoration.repair.smoothing import blurred, enlarged, grown

RIDGES = (0.1, 0.03, 0.015, 0.015)  # one a round: the blend gets freer as the covers get known
FREE_RIDGE = 0.001  # of a blend that explains all that it can
SUSPECT, FRINGE = 0.25, 0.03  # the chance of a pixel in an area, and of one beside those that joins it
# A picture is touched only if its likeliest area had this chance in the mean of the rounds, as a later round alone can
# talk itself into a cover. Then every area that is believed is filled.
CONVINCED, BELIEVED = 0.85, 0.5
BROAD, GAP = 3, 3  # pixels: half the width of a broad part, and of a gap in it
SETTLED = 0.03  # a cover of which a round changes a smaller share needs no further one
AT_ONCE = 1024  # pixels, so that a network's work stays in the processor's cache
DISMISSED = 0.1  # a picture in which no chance is higher needs no further round
FEWEST_PIXELS = 12  # of all believed areas; fewer are noise
MOST_COVERED = 0.6  # a picture that differs in more is another picture, and not a covered one
SURVEYED, USUAL = 20, 0.65  # so many pictures show how hard each place is to guess, by this quantile of their misses


class Judge(NamedTuple):
    """A network with one hidden layer of rectifiers. The last column of each layer is its constant."""

    hidden: Array  # (unit, cue + 1)
    output: Array  # (unit + 1,)

    def chances(self, cues: Array) -> Array:
        """The probability of being covered, (...), from the (cue, ...) of pixels or of areas."""
        flat, odds = cues.reshape(len(cues), -1), np.empty(cues[0].size, np.float32)
        for start in range(0, len(odds), AT_ONCE):
            # max(x + c, 0) is max(x, -c) + c, which saves a pass.
            units = self.hidden[:, :-1] @ flat[:, start : start + AT_ONCE]
            odds[start : start + AT_ONCE] = self.output[:-1] @ np.maximum(units, -self.hidden[:, -1:], out=units)
        odds += self.output @ np.append(self.hidden[:, -1], 1)
        return (1 / (1 + np.exp(-odds.clip(-20, 20)))).reshape(cues.shape[1:])


@cache
def fitted_judges() -> list[tuple[Judge, Judge]]:
    """The judge of pixels and the judge of areas, for each round."""
    table = json.loads((files(__package__) / "judges.json").read_text(encoding="utf-8"))
    judges = [Judge(*(np.array(layer, np.float32) for layer in layers)) for layers in table["judges"]]
    return list(zip(judges[::2], judges[1::2], strict=True))


def _suspects(chance: Array) -> Array:
    return grown(chance > SUSPECT) & (chance > FRINGE)


def _with_rim(cover: Array) -> Array:
    """A boolean (height, width) cover with its broad parts closed and a pixel wider, so that its rim is clean."""
    body = ~grown(~cover, steps=BROAD)
    return cover | ~grown(~grown(body, steps=BROAD + GAP + 1), steps=GAP) if body.any() else cover


def areas_of(cues: Array, chance: Array) -> tuple[Array, Array]:
    """The connected areas of suspect pixels, numbered from 1 in (height, width), and their (cue, area)."""
    from scipy.ndimage import find_objects, label

    labels, count = label(_suspects(chance), np.ones((3, 3)))
    return labels, area_cues(cues, chance, labels, find_objects(labels)) if count else np.empty((0, 0), np.float32)


@dataclass
class Case:
    """One picture on its way through the rounds."""

    picture: Array  # reduced and scaled as the library's
    own: int | None  # its number there
    rarity: Array
    chance: Array  # (height, width)
    cover: Array  # (height, width): what is believed so far
    is_open: bool = True
    best_beliefs: tuple[float, ...] = ()  # one a round
    free_miss: Array | None = None  # (height, width), from the first round

    def judge(self, cues: Array, of_pixels: Judge, of_areas: Judge) -> None:
        """Update the chances and the cover from one round's (cue, height, width), and close a settled case."""
        chance = of_pixels.chances(cues)
        labels, evidence = areas_of(cues, chance)
        beliefs = np.array([0, *(of_areas.chances(evidence) if evidence.size else ())], np.float32)[labels]
        # An area in doubt keeps a part of its chance, so that the next round can still take it up.
        self.chance = chance * np.where(labels, np.sqrt(beliefs), 1)
        self.best_beliefs += (float(beliefs.max()),)
        last, self.cover = self.cover, _with_rim((beliefs > BELIEVED) & (np.mean(self.best_beliefs) > CONVINCED))
        if not FEWEST_PIXELS <= np.count_nonzero(self.cover) <= MOST_COVERED * chance.size:
            self.cover[...] = False
        is_settled = np.count_nonzero(last ^ self.cover) < SETTLED * np.count_nonzero(self.cover)
        self.is_open = bool(self.chance.max() >= DISMISSED and not is_settled)


@dataclass(frozen=True)
class Finder:
    """What a library says that a picture should look like, and how well it can say so at each place."""

    expectation: Expectation
    rarity: Rarity
    places: Array  # (3, height, width), as `cues_of` takes them

    def look(self, case: Case, *, turn: int) -> tuple[Array, Array]:
        """The (channel, height, width) guess and the (cue, height, width) cues of round `turn`, counted from 0."""
        guess = self.expectation.guess(case.picture, grown(case.chance > SUSPECT), own=case.own, ridge=RIDGES[turn])
        rarity = enlarged(case.rarity, side=self.rarity.side, size=case.chance.shape)
        if case.free_miss is None:
            free = self.expectation.guess(case.picture, case.cover, own=case.own, ridge=FREE_RIDGE)
            case.free_miss = np.abs((case.picture - free).mean(axis=0))
        return guess, cues_of(
            case.picture, guess, places=self.places, rarity=rarity, free_miss=case.free_miss, chance=case.chance
        )

    def covered(self, picture: Array) -> Array:
        """The boolean (height, width) covers of a picture that is not in the library, but scaled like those."""
        case = new_case(self.rarity, picture, own=None)
        for turn, judges in enumerate(fitted_judges()):
            if case.is_open:
                case.judge(self.look(case, turn=turn)[1], *judges)
        return case.cover


def new_case(rarity: Rarity, picture: Array, *, own: int | None) -> Case:
    """A picture with no cover found yet. `own` is its number in the library, if it is there."""
    size = picture.shape[1:]
    return Case(picture, own, rarity.of(picture, own=own), np.zeros(size, np.float32), np.zeros(size, bool))


class Search:
    """The rounds over a library's own pictures. Each round replaces their covers there, which helps the next.

    The first `trusted` pictures are known to be clean.
    """

    def __init__(self, library: Library, runner: Runner, *, trusted: int) -> None:
        self.library, self.rarity, self._runner = library, Rarity(library.pictures), runner
        numbers = range(len(library.pictures))
        self.cases = list(runner.map(lambda n: new_case(self.rarity, library.pictures[n].copy(), own=n), numbers))
        for case in self.cases[:trusted]:
            case.is_open = False

    def finder(self, *, turn: int) -> Finder:
        """The finder for round `turn`, from the library with the covers found so far replaced."""
        expectation, holes = Expectation(self.library.pictures), self.library.holes

        def misses(number: int) -> Array:
            case = self.cases[number]
            return relative_misses(
                case.picture, expectation.guess(case.picture, case.cover, own=number, ridge=RIDGES[turn])
            )

        surveyed = np.stack(list(self._runner.map(misses, spread_out(len(self.cases), SURVEYED))), axis=-1)
        surveyed.sort()
        usual_rarity = np.median([case.rarity[1] for case in self.cases], axis=0)
        places = [
            surveyed[..., int(USUAL * (surveyed.shape[-1] - 1))],
            np.maximum(holes.sum(axis=0) - 1, 0) / len(holes),
            enlarged(usual_rarity, side=self.rarity.side, size=holes.shape[1:]),
        ]
        return Finder(expectation, self.rarity, blurred(np.array(places), reach=1.0))

    def advance(self, finder: Finder, judges: tuple[Judge, Judge], *, turn: int) -> None:
        """One round. The library changes only when all are judged, so that their order does not matter."""

        def judged(case: Case) -> Array:
            guess, cues = finder.look(case, turn=turn)
            case.judge(cues, *judges)
            return guess[:, case.cover]

        cases = [case for case in self.cases if case.is_open]
        for case, guess in zip(cases, list(self._runner.map(judged, cases)), strict=True):
            self.library.pictures[case.own], self.library.holes[case.own] = case.picture, case.cover
            self.library.pictures[case.own][:, case.cover] = guess


def find_covers(library: Library, runner: Runner, *, trusted: int) -> Finder:
    """Set the library's holes to the covers of its pictures, fill those roughly, and return a finder for others.

    The first `trusted` pictures are taken as clean.
    """
    search = Search(library, runner, trusted=trusted)
    for turn, judges in enumerate(fitted_judges()):
        finder = search.finder(turn=turn)
        search.advance(finder, judges, turn=turn)
    return Finder(Expectation(library.pictures), finder.rarity, finder.places)
