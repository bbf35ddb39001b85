"""The patterns of `--exclude`, which are a shell's: `*`, `?` and `[...]`."""

import os
import re
from collections.abc import Collection, Iterable, Sequence
from fnmatch import translate
from glob import escape


def _runs(name: str) -> Iterable[str]:
    """Each run of a path's parts, so that a pattern may name a file, a folder, or a path."""
    parts = name.split("/")
    return ("/".join(parts[start:stop]) for stop in range(1, len(parts) + 1) for start in range(stop))


def excluded(root: str, names: Iterable[str], patterns: Sequence[str]) -> list[str]:
    """The `names` below `root` that a pattern matches. One with a slash may also start where the user stands."""
    if not patterns:
        return []
    plain = [pattern.replace(os.sep, "/").rstrip("/") for pattern in patterns]
    above = os.path.join(root, "").replace(os.sep, "/")
    whole = (os.path.abspath(pattern).replace(os.sep, "/") for pattern in plain if "/" in pattern)
    plain += [pattern.removeprefix(above) for pattern in whole if pattern.startswith(above)]
    matches = re.compile("|".join(map(translate, plain))).match
    return [name for name in names if any(matches(run) or run in plain for run in _runs(name))]


def pattern_for(odd: Collection[str], others: Collection[str]) -> str | None:
    """A pattern that leaves out the `odd` files and none of the `others`, if a word of their names does."""
    first = min(odd)
    for pattern in (*[escape(first)] * (len(odd) == 1), *(f"*{word}*" for word in re.findall(r"[^\W\d_]{3,}", first))):
        if len(excluded("", odd, [pattern])) == len(odd) and not excluded("", others, [pattern]):
            return pattern
    return None
