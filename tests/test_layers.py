"""Imports point one way."""

import ast

from .datasets import ROOT

LAYERS = [
    *[
        "backends",
        "doctor",
        "progress",
        "inputs",
        "randomness",
        "archive",
        "jobs",
        "sketch",
        "lowrank",
    ],
    *["cluster", "clustered", "bounds", "metrics", "distributed", "io", "plot", "cli"],
    "__main__",
]
# jobs.py loads the Dask back end only when it is handed a Dask array.
ALLOWED = {("jobs", "distributed")}


def test_no_module_imports_a_higher_layer():
    upward = set()
    for path in (ROOT / "gpusketch").rglob("*.py"):
        parts = path.relative_to(ROOT / "gpusketch").with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text())) if parts != ("__init__",) else ():
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                targets = (
                    [node.module.split(".")[0]]
                    if node.module
                    else [name.name for name in node.names]
                )
                upward |= {
                    (parts[0], target)
                    for target in targets
                    if target in LAYERS[LAYERS.index(parts[0]) + 1 :]
                }
    assert upward == ALLOWED
