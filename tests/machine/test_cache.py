import os

import numpy as np
import pytest

from smpca_cli import SmpcaError
from smpca_cli.machine.cache import DiskCache


@pytest.mark.parametrize("has_pread", [True, False])
def test_an_entry_longer_than_one_read_comes_back_whole(monkeypatch, has_pread):
    cache, values, pread = DiskCache(), np.arange(5000), os.pread
    cache["before"], cache["a"], cache["after"] = 1, values, 2
    monkeypatch.setattr(os, "pread", lambda file, size, offset: pread(file, min(size, 999), offset))
    if not has_pread:
        monkeypatch.delattr(os, "pread")
    assert np.array_equal(cache.get("a"), values)
    assert (cache.get("after"), cache.get("absent")) == (2, None)


def test_a_cache_that_was_cut_short_is_reported():
    cache = DiskCache()
    cache["a"] = np.arange(5000)
    cache._file.truncate(100)
    with pytest.raises(SmpcaError, match="cut short"):
        cache.get("a")
