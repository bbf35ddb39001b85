"""Pairing results with their references, by relative path without the extension."""

from dataclasses import replace

from smpca_cli.algebra.tensors import mode_sizes
from smpca_cli.datasets.dataset import Dataset, Item
from smpca_cli.datasets.discovery import unique_keys
from smpca_cli.errors import SmpcaError, first_few, shape_text

_MEND = "Files pair by relative path without the extension: rename, add or remove them"


def _promoted(dataset: Dataset, other: Dataset) -> Dataset:
    gray = (dataset.reader.channels, other.reader.channels) == (1, 3)
    return replace(dataset, reader=replace(dataset.reader, channels=3)) if gray else dataset


def paired(results: Dataset, references: Dataset, whole: bool) -> tuple[Dataset, Dataset]:
    """Both in the same order. Every result needs a reference; with `whole`, the reverse too."""
    by_key = {item.key: item for item in references.items}
    if len(results) == len(references) == 1:
        by_key = {results.items[0].key: references.items[0]}
    # When the scores are all that is wanted, a file that --skip-bad dropped takes its partner along.
    excused = {*unique_keys(results.skipped), *unique_keys(references.skipped)} if whole else set()

    def is_excused(item: Item) -> bool:
        return (item.place.key if item.place else item.key) in excused

    if lonely := [item.name for item in results.items if item.key not in by_key and not is_excused(item)]:
        raise SmpcaError(f"{references.label} has no partner for {first_few(lonely)} of {results.label}. {_MEND}.")
    results = replace(results, items=[item for item in results.items if item.key in by_key])
    partners = [by_key.pop(item.key) for item in results.items]
    lonely = [item.name for item in by_key.values() if not is_excused(item)]
    if (whole and lonely) or not partners:
        raise SmpcaError(f"{results.label} has no partner for {first_few(lonely)} of {references.label}. {_MEND}.")

    references = _promoted(replace(references, items=partners), results)
    results = _promoted(results, references) if whole else results
    for item, partner in zip(results.items, partners, strict=True):
        ours, theirs = results.shape_of(item), references.shape_of(partner)
        if ours != theirs:
            raise SmpcaError(
                f"{item.name} is {shape_text(mode_sizes(ours))} in {results.label} but "
                f"{shape_text(mode_sizes(theirs))} in {references.label}. Make them alike with --size or --gray."
            )
    return results, references
