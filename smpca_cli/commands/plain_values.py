"""Converting ordinary option values without pydantic.

Recent versions of Typer import pydantic for that, which takes a tenth of a small job's time. A value that is in
any way unusual still goes to Typer, which converts it or words the refusal.
"""

import os
import re
from contextlib import suppress
from enum import EnumType
from pathlib import Path
from types import SimpleNamespace
from typing import Any, get_args, get_origin

_NUMBERS = {int: r"[0-9]{1,15}", float: r"[0-9]{1,15}(\.[0-9]{1,15})?(e-[0-9]{1,2})?"}


def _plain(kind: Any, limits: Any, value: Any) -> Any:
    """Raises ValueError for what is not ordinary."""
    if get_origin(kind) is list and isinstance(value, list | tuple):
        return [_plain(get_args(kind)[0], limits, each) for each in value]
    if isinstance(kind, EnumType) or (kind is str and isinstance(value, str)):
        return kind(value)
    if kind is Path and isinstance(value, str) and (os.access(value, os.R_OK) or not os.path.lexists(value)):
        return Path(value)
    if kind in _NUMBERS and re.fullmatch(_NUMBERS[kind], str(value)):
        number = kind(value)
        if (limits.min is None or number >= limits.min) and (limits.max is None or number <= limits.max):
            return number
    raise ValueError


def convert_plainly(parameter: Any) -> None:
    """Does nothing with a Typer that converts in another way."""
    described, thorough = getattr(parameter, "type_descriptor", None), getattr(parameter, "get_runtime_param", None)
    if described is None or thorough is None:
        return

    def coerce(value: Any, *arguments: Any, **keywords: Any) -> Any:
        if value is None:
            return () if parameter.multiple or parameter.nargs == -1 else None
        with suppress(ValueError, AttributeError):
            return _plain(described.annotation, described.parameter_info, value)
        return thorough().coerce(value, *arguments, **keywords)

    parameter.get_runtime_param = lambda: SimpleNamespace(coerce=coerce)
