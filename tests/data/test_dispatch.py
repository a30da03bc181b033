"""Array API dispatch, with the strict arrays of the standard. tests/clients tries torch."""

import sys
from functools import partial

import array_api_strict as strict
import numpy as np

import gpusketch as gs

from ..checks import assert_close
from . import tensors


@tensors.jobs
def test_tensors_in_give_tensors_out_on_their_device(job):
    tensors.check_tensors_out(job, partial(strict.asarray, device=strict.Device("device1")))


@tensors.jobs
def test_without_dispatch_results_are_arrays(job):
    tensors.check_arrays_out_without_dispatch(job, strict.asarray)


def test_a_model_outlives_dispatch():
    tensors.check_a_model_outlives_dispatch(strict.asarray)


class GpuTensor:
    """The least that a library of GPU tensors offers. This module is its namespace."""

    def __init__(self, array):
        self.array, self.shape, self.device = array, array.shape, array.device

    def __array_namespace__(self):
        return sys.modules[__name__]

    def __dlpack__(self, **options):
        return self.array.__dlpack__(**options)

    def __dlpack_device__(self):
        return self.array.__dlpack_device__()


from_dlpack = GpuTensor


def empty(shape, device):
    with device:
        return GpuTensor(sys.modules["cupy"].empty(shape))


def test_a_gpu_tensors_results_stay_on_the_gpu(gpu):
    X = GpuTensor(gpu.cupy.asarray(tensors.X))
    with tensors.dispatch():
        model = gs.PCA(2).fit(X)
        scores = model.transform(X)
    assert type(scores) is type(model.components_) is GpuTensor
    assert_close(scores.array.get(), gs.PCA(2).fit_transform(np.asarray(tensors.X)), 1e-4)
