"""Imports point one way, and the types are tight enough to catch a mistake."""

import ast
import subprocess
import sys
from graphlib import TopologicalSorter
from importlib.util import resolve_name

import pytest

from ..datasets import ROOT

LAYERS = """core backends doctor data linalg sketch svd kmeans graph spectral blockwise links
bounds metrics io plot cli __main__""".split()  # noqa: SIM905


def imports():
    """For each module, those of the package that it imports, at its top or in a function."""
    files = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts): path
        for path in (ROOT / "gpusketch").rglob("*.py")
    }
    found = {name.removesuffix(".__init__"): set() for name in files}
    for name, path in files.items():
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level:
                base = resolve_name("." * node.level + (node.module or ""), name.rpartition(".")[0])
                named = (f"{base}.{member.name}" for member in node.names)
                found[name.removesuffix(".__init__")] |= {n if n in found else base for n in named}
    del found["gpusketch"]
    return {name: used - {"gpusketch"} for name, used in found.items()}


def test_no_module_imports_a_higher_layer():
    for name, used in imports().items():
        for other in used:
            assert LAYERS.index(other.split(".")[1]) <= LAYERS.index(name.split(".")[1]), name


def test_every_module_belongs_to_a_subject():
    loose = {path.name for path in (ROOT / "gpusketch").glob("*.py")}
    assert loose == {"__init__.py", "__main__.py"}


def test_there_is_no_circle():
    assert len(list(TopologicalSorter(imports()).static_order())) > 100


MISTAKES = """
from gpusketch.backends.chunked import ChunkedBackend
from gpusketch.backends.protocol import Backend
from gpusketch.backends.structures import Array, Batch, Sparse

def mistakes(inner: Backend, panel: Array, matrix: Sparse) -> None:
    backend: Backend = ChunkedBackend(inner)
    backend.gram(Batch([1]), matrix, panel)
    backend.is_symmetric(panel)
    ChunkedBackend(inner).eigh(1.0)
    print(matrix.indexes)
    print(backend.product(matrix, panel).nnz)
"""


@pytest.mark.skipif(not (ROOT / "pyproject.toml").exists(), reason="needs the source tree")
def test_mypy_catches_mixed_up_arrays(tmp_path):
    (tmp_path / "mistakes.py").write_text(MISTAKES)
    command = [sys.executable, "-m", "mypy", tmp_path / "mistakes.py"]
    report = subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stdout
    lines = [int(line.split(":")[1]) for line in report.splitlines() if ": error:" in line]
    assert lines == [8, 9, 10, 11, 12], report
