"""A pytest plugin that runs scikit-learn's own tests with our names in place of its.

It records the outcome of each test that reaches our code. The rest test only scikit-learn.
"""

import json
import os
from importlib import import_module
from pathlib import Path

import pytest

import gpusketch as gs
from gpusketch.core.seeds import Streams

from .differences import PRIVATE

SWAPPED = {
    "sklearn.cluster": ["KMeans", "SpectralClustering"],
    "sklearn.decomposition": ["PCA", "TruncatedSVD"],
    "sklearn.utils.extmath": ["randomized_svd"],
}
LEFT_OUT = ["MiniBatch", *PRIVATE]
outcomes, reached = {}, []


def noting(function):
    def call(*arguments, **options):
        reached.append(True)
        return function(*arguments, **options)

    return call


def pytest_configure():
    import_module("sklearn.utils.estimator_checks")  # Its own modules keep their own names.
    for module, names in SWAPPED.items():
        for name in names:
            setattr(import_module(module), name, getattr(gs, name))
    Streams.__init__ = noting(Streams.__init__)


def pytest_collection_modifyitems(items):
    items[:] = [item for item in items if not any(part in item.name for part in LEFT_OUT)]


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    report = yield
    if call.when == "call" and not report.skipped and (reached or report.failed):
        outcomes[item.name] = report.passed
    reached.clear()
    return report


def pytest_unconfigure():
    Path(os.environ["GPUSKETCH_OUTCOMES"]).write_text(json.dumps(outcomes))
