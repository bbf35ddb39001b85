"""Errors whose message is meant for the user: each names the cause and the mend."""

from collections.abc import Sequence


class SmpcaError(ValueError):
    """The data cannot be used as asked. The command exits with status 1."""


class UsageError(SmpcaError):
    """An option has a value, or a combination, that cannot work. The command exits with status 2."""


def shape_text(shape: Sequence[int]) -> str:
    return "x".join(map(str, shape))


def bytes_text(size: float) -> str:
    return f"{size / 1e9:.1f}GB" if size >= 1e9 else f"{size / 1e6:.3g}MB"


def first_few(items: Sequence[str], most: int = 5) -> str:
    rest = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(items[:most]) + rest
