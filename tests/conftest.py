"""Runs each test that takes `device` or `backend` on every back end."""

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

from gpusketch.backends import choose_backend
from gpusketch.backends.cpu import CpuBackend, instruction_sets

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=40, database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_generate_tests(metafunc):
    only = metafunc.config.getoption("--device")
    choices = {
        "device": ["numpy", "cpu"],
        "backend": [f"cpu-{name}" for name in instruction_sets() or ["baseline"]],
    }
    for fixture, names in choices.items():
        if fixture in metafunc.fixturenames:
            chosen = [name for name in names if not only or name.startswith(only)]
            metafunc.parametrize(fixture, chosen, indirect=True)


@pytest.fixture(autouse=True)
def _no_default_device(monkeypatch):
    monkeypatch.delenv("GPUSKETCH_DEVICE", raising=False)


@pytest.fixture
def device(request):
    return request.param


@pytest.fixture
def backend(request):
    """A tuned back end, to be compared with the reference."""
    name, _, instruction_set = request.param.partition("-")
    chosen = CpuBackend(instruction_set) if instruction_set else choose_backend(name)
    with chosen.running():
        yield chosen


@pytest.fixture(params=["float32", "float64"])
def dtype(request):
    return np.dtype(request.param)
