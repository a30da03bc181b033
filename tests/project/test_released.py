"""What a release had stays. released.json is surface.py's output there; entries are only added."""

import json
from pathlib import Path

import pytest

import gpusketch as gs

from .surface import surface

RELEASED = json.loads(Path(__file__).with_name("released.json").read_text())
NOW = surface()


@pytest.mark.parametrize("path", RELEASED)
def test_released_calls_still_bind(path):
    for name, (place, default) in RELEASED[path].items():
        assert place in (None, NOW[path][name][0])
        assert default in ("required", NOW[path][name][1])
    added = NOW[path].keys() - RELEASED[path].keys()
    assert all(NOW[path][name][1] != "required" for name in added)


def test_released_modules_still_import_and_unknown_ones_do_not():
    from gpusketch.cluster.kmeans import KMeans
    from gpusketch.lowrank import randomized

    assert (KMeans, randomized.randomized_svd) == (gs.KMeans, gs.randomized_svd)
    with pytest.raises(ModuleNotFoundError):
        import gpusketch.cluster.nothing  # noqa: F401
