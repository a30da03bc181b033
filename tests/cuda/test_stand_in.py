"""The stand-in refuses what CuPy refuses, so that passing on it means something."""

import numpy as np
import pytest
import scipy.sparse as sp

from .stand_in import cupy, cupyx, sparse_on_device


def test_no_mixing_with_numpy(machine):
    x = cupy.ones(3)
    for mistake in (
        lambda: np.asarray(x),
        lambda: x + np.ones(3),
        lambda: np.ones(3) * x,
        lambda: x - [1, 2, 3],
        lambda: cupy.sqrt(np.ones(3)),
        lambda: cupy.diff([1, 2]),
    ):
        with pytest.raises(TypeError):
            mistake()


def test_names_and_keywords_are_the_real_cupys(machine):
    with pytest.raises(AttributeError):
        cupy.errstate  # noqa: B018
    with pytest.raises(TypeError, match="stable"):
        cupy.argsort(cupy.ones(3), stable=True)
    with pytest.raises(AssertionError, match="initial"):
        cupy.ones(3).max(initial=0)


def test_reductions_stay_on_the_device_until_read(machine):
    total = cupy.ones(3).sum()
    assert (type(total), total.shape, machine.counts["synchronisations"]) == (cupy.ndarray, (), 0)
    assert (float(total), machine.counts["synchronisations"]) == (3, 1)


def test_fresh_memory_is_poisoned_and_products_are_fortran_ordered(machine):
    assert np.isnan(cupy.empty(3).get()).all()
    assert not (
        sparse_on_device(sp.eye_array(3, format="csr")) @ cupy.ones((3, 2))
    ).flags.c_contiguous


def test_solvers_fail_silently_unless_asked(machine):
    broken = cupy.full((3, 3), np.nan)
    assert np.isfinite(cupy.linalg.svd(broken)[1].get()).all()
    with cupyx.errstate(linalg="raise"), pytest.raises(np.linalg.LinAlgError):
        cupy.linalg.svd(broken)


def test_arrays_belong_to_their_gpu(machine):
    x = cupy.ones(3)
    with cupy.cuda.Device(1), pytest.raises(ValueError, match="on GPU 0 was used on GPU 1"):
        x + 1
