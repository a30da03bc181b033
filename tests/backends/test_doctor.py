import inspect

import numpy as np
import pytest

from gpusketch.backends.cpu import CpuBackend
from gpusketch.backends.protocol import Backend
from gpusketch.doctor import mismatch
from gpusketch.doctor.cases import CASES, Sample

from ..cli.test_cli import run
from ..datasets import ROOT
from ..project.test_packaging import python

SAMPLES = [
    Sample(np.float32, np.int64, m=131, n=70, width=67),
    Sample(np.float64, np.int32, m=5, n=1100, width=1),
]


def test_every_primitive_has_a_case():
    methods = {
        name for name, _ in inspect.getmembers(Backend, inspect.isfunction) if name[0] != "_"
    }
    assert set(CASES) == methods - {
        "running",
        "load",
        "to_host",
        "collected",
        "solve_tiles",
        "scatters",
        "fuses_products",
    }


@pytest.mark.parametrize("primitive", CASES)
def test_cases_agree_at_other_sizes(backend, primitive):
    assert [mismatch(backend, primitive, sample) for sample in SAMPLES] == [None, None]


def test_a_healthy_report(machine, monkeypatch):
    warmed = []
    monkeypatch.setattr("gpusketch.cli.warm.warm", warmed.append)
    result = run("doctor")
    assert warmed == [0]  # The second GPU is of the same kind.
    assert "kernels         compiled for sm_80, and cached in" in result.output
    assert result.exit_code == 0, result.output
    assert (
        f"cuda:1          virtual GPU (sm_80, 64 GiB): {len(CASES)} primitives agree"
        in result.output
    )


@pytest.mark.parametrize("factor", [1.001, np.nan])
def test_a_wrong_primitive_fails_the_check(monkeypatch, factor):
    gram = CpuBackend.gram
    monkeypatch.setattr(CpuBackend, "gram", lambda *arguments: gram(*arguments) * factor)
    result = run("doctor")
    assert result.exit_code == 1
    assert "gram, float32: off by" in result.output


def test_no_default_job_compiles_after_the_doctor(machine, tmp_path):
    script = "tests.backends.cuda.after_doctor"
    output = python("-m", script, 260, cwd=ROOT, XDG_CACHE_HOME=str(tmp_path)).splitlines()
    assert output == ["finished"]
