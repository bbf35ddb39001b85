"""What scikit-learn expects of a transformer, beyond fit and transform. It works without scikit-learn."""

import sys
import warnings
from collections.abc import Sequence
from functools import cache
from importlib import import_module
from typing import Any

from smpca_cli.algebra.tensors import Array
from smpca_cli.errors import SmpcaError

CONTAINERS = ("default", "pandas", "polars")


class _NotFitted(SmpcaError, AttributeError):
    def __reduce__(self) -> tuple[Any, ...]:
        return not_fitted, self.args


@cache
def _not_fitted_class() -> type[_NotFitted]:
    try:
        with warnings.catch_warnings():  # the import adds filters
            from sklearn.exceptions import NotFittedError
    except ImportError:
        return _NotFitted
    return type("NotFittedError", (_NotFitted, NotFittedError), {"__module__": __name__})


def not_fitted(message: str) -> SmpcaError:
    """An error that is also scikit-learn's `NotFittedError`, where that is installed."""
    return _not_fitted_class()(message)


def configured_container() -> str:
    """What `sklearn.set_config` asks of all transformers."""
    sklearn = sys.modules.get("sklearn")
    return sklearn.get_config()["transform_output"] if sklearn else "default"


def as_frame(container: str, rows: Array, names: Sequence[str], given: object) -> Any:
    """A pandas or polars table. A pandas one keeps the index of the rows that were `given`."""
    try:
        library = import_module(container)
    except ImportError:
        raise SmpcaError(f"Output as {container} needs that package. Install it, or ask for 'default'.") from None
    if container == "polars":
        return library.DataFrame(rows, schema=list(names), orient="row")
    return library.DataFrame(rows, given.index if isinstance(given, library.DataFrame) else None, names)
