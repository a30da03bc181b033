"""Changing one import works: nine in ten of scikit-learn's own tests pass on our classes."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
import sklearn

from ..datasets import ROOT
from .differences import DIFFERENCES, LISTED_FOR

PACKAGE = Path(sklearn.__file__).parent
SUITES = {
    "KMeans": ("cluster/tests/test_k_means.py", "not minibatch"),
    "SpectralClustering": ("cluster/tests/test_spectral.py", "not test_discretize"),
    "TruncatedSVD": ("decomposition/tests/test_truncated_svd.py", ""),
    "PCA": ("decomposition/tests/test_pca.py", ""),
    "randomized_svd": ("utils/tests/test_extmath.py", "randomized_svd"),
}


@pytest.mark.parametrize("name", SUITES)
def test_scikit_learns_own_tests(name, tmp_path):
    (file, selected), record = SUITES[name], tmp_path / "outcomes.json"
    command = [sys.executable, "-m", "pytest", PACKAGE / file, "-k", selected, "-q", "--tb=short"]
    command += ["-c", os.devnull, "--rootdir", PACKAGE, "--confcutdir", PACKAGE]
    command += ["-p", "tests.scikit_learn.swap", "-p", "no:cacheprovider", "-p", "no:zarr"]
    environment = os.environ | {"GPUSKETCH_OUTCOMES": str(record)}
    done = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
    assert done.returncode in (0, 1), done.stdout + done.stderr
    outcomes = json.loads(record.read_text())
    failed = {test.partition("[")[0] for test, passed in outcomes.items() if not passed}
    print(f"{name}: {sum(outcomes.values())} of {len(outcomes)} pass")
    if sklearn.__version__.startswith(LISTED_FOR):
        assert failed == set(DIFFERENCES[name]), done.stdout
    assert sum(outcomes.values()) >= 0.9 * len(outcomes) > 0, done.stdout
