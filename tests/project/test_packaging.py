"""The package as users get it."""

import os
import subprocess
import sys
import tarfile
import zipfile

import pytest

from ..datasets import ROOT

WITHOUT_KERNELS = """
import numpy, gpusketch as gs
from gpusketch.backends.cuda import kernels
assert "sketch_words" in kernels.source("gaussian.cu")
print(gs.__file__, gs.clustered_svd(numpy.eye(9), 3, n_clusters=3).device)
try:
    gs.randomized_svd(numpy.eye(3), 1, device="cpu")
except ValueError as error:
    print(error)
"""


def python(*arguments, cwd=None, **environment):
    done = subprocess.run(
        [sys.executable, *map(str, arguments)],
        cwd=cwd,
        env=os.environ | environment,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_import_leaves_heavy_libraries_alone():
    """Beyond what scipy.sparse imports itself, which in SciPy 1.15 includes scipy.linalg."""
    code = "import sys, scipy.sparse; before = set(sys.modules); import gpusketch; "
    code += "[getattr(gpusketch, name) for name in gpusketch.__all__ if name.islower()]; "
    loaded = python("-c", code + "print(*sys.modules.keys() - before)", cwd=ROOT).split()
    assert "gpusketch" in loaded
    heavy = {"sklearn", "pymetis", "cupy", "click", "pandas", "scipy.linalg", "scipy.io"}
    assert not heavy.intersection(loaded)


def test_a_routine_imports_only_its_own_subjects():
    code = "import sys; from gpusketch import randomized_svd; print(*sys.modules)"
    loaded = python("-c", code, cwd=ROOT).split()
    assert "gpusketch.svd" in loaded
    assert not {"gpusketch.kmeans", "gpusketch.spectral", "gpusketch.io"}.intersection(loaded)


@pytest.mark.skipif(not (ROOT / "CMakeLists.txt").exists(), reason="needs the source tree")
def test_the_sdist_installs_without_a_compiler(tmp_path):
    python("-m", "build", "--no-isolation", "--outdir", tmp_path, ROOT, CXX="no-such-compiler")
    with tarfile.open(next(tmp_path.glob("*.tar.gz"))) as sdist:
        packed = {name.partition("/")[2] for name in sdist.getnames()}
    assert {str(path.relative_to(ROOT)) for path in ROOT.glob("kernels/*/*")} <= packed
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        assert "gpusketch/py.typed" in wheel.namelist()
        assert not [name for name in wheel.namelist() if name.startswith("tests")]
        wheel.extractall(tmp_path / "site")
    # -S keeps an editable install's import hook from leading back to the checkout.
    path = os.pathsep.join([str(tmp_path / "site"), *filter(None, sys.path)])
    output = python("-S", "-c", WITHOUT_KERNELS, cwd=tmp_path, PYTHONPATH=path).splitlines()
    assert output[0] == f"{tmp_path / 'site/gpusketch/__init__.py'} numpy"
    assert "needs the C++ kernels" in output[1]


def test_a_home_that_cannot_be_written_leaves_the_cpu(tmp_path, monkeypatch):
    """CuPy makes its cache when it is imported, and not even root can make one under a file."""
    (home := tmp_path / "home").touch()
    monkeypatch.delenv("CUPY_CACHE_DIR", raising=False)
    code = """
import numpy, gpusketch.data.sources
gpusketch.data.sources.source.seconds = lambda work, size: (1, 0)  # "auto" wants a GPU.
print(gpusketch.randomized_svd(numpy.eye(9), 1).device)
try:
    gpusketch.randomized_svd(numpy.eye(9), 1, device="cuda")
except ValueError as error:
    print(error)
"""
    device, refusal = python("-c", code, HOME=str(home)).splitlines()
    assert device == "cpu"
    assert "Set CUPY_CACHE_DIR" in refusal
