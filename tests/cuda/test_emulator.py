"""The emulator passes a correct kernel, and catches one deliberate fault of each kind."""

import numpy as np
import pytest

from .emulator import ORDERS, KernelError, compile_kernels

FAULTS = [
    "none",
    "no_barrier",
    "no_warp_barrier",
    "unset_shared",
    "unset_output",
    "read_past_end",
    "read_before_start",
    "write_past_end",
    "shared_overrun",
    "dynamic_overrun",
    "divergent_barrier",
    "divergent_shuffle",
]
# Reverses each block's values, swaps neighbours, adds each warp's first value, and counts blocks.
CODE = (
    f"enum Fault {{ {', '.join(FAULTS)} }};"
    + """
template <Fault F> __global__ void shuffle(const float* x, float* out, int* blocks) {
  __shared__ float staged[64], zero;
  extern __shared__ double dynamic_shared[];
  const int t = threadIdx.x, i = blockIdx.x * 64 + t;
  if (t == 0 && F != unset_shared) zero = 0;
  staged[t + (F == shared_overrun)] = x[i + (F == read_past_end) - (F == read_before_start)];
  if (F != no_barrier && (F != divergent_barrier || t < 40)) __syncthreads();
  dynamic_shared[t + (F == dynamic_overrun)] = staged[63 - t];
  if (F != no_warp_barrier) __syncwarp();
  float value = dynamic_shared[t ^ 1] + zero;
  if (F != divergent_shuffle || t % 2) value += __shfl_sync(~0u, value, 0);
  if (F != unset_output || i != 77) out[i] = value;
  if (F == write_past_end && i == 127) out[128] = 0;
  if (t == 0) atomicAdd(blocks, 1);
}
"""
)


def kernel(fault):
    return compile_kernels(CODE, tuple(f"shuffle<{name}>" for name in FAULTS))[f"shuffle<{fault}>"]


def verdicts(fault):
    x = np.arange(128, dtype=np.float32)
    moved = x.reshape(2, 32, 2)[:, ::-1].reshape(4, 32)
    found = set()
    for order in ORDERS:
        out, blocks = np.full(128, np.nan, np.float32), np.zeros(1, np.int32)
        try:
            kernel(fault)(2, 64, (x, out, blocks), shared=512, order=order)
        except KernelError as error:
            found.add(str(error).partition(": ")[2])
        else:
            right = np.array_equal(out, (moved + moved[:, :1]).ravel()) and blocks[0] == 2
            found.add("right" if right else "wrong")
    return found


def test_a_correct_kernel_passes_in_every_order():
    assert verdicts("none") == {"right"}


@pytest.mark.parametrize(
    ("fault", "verdict"),
    [
        ("no_barrier", "wrong"),
        ("no_warp_barrier", "wrong"),
        ("unset_shared", "wrong"),
        ("unset_output", "wrong"),
        ("read_past_end", "an access out of bounds"),
        ("read_before_start", "an access out of bounds"),
        ("write_past_end", "an access out of bounds"),
        ("shared_overrun", "an access out of bounds"),
        ("dynamic_overrun", "a write past the end of dynamic shared memory"),
        ("divergent_barrier", "some lanes missed a warp-wide operation"),
        ("divergent_shuffle", "some lanes missed a warp-wide operation"),
    ],
)
def test_a_broken_kernel_is_caught(fault, verdict):
    found = verdicts(fault)
    assert verdict in found
    assert "right" not in found


def test_wrong_arguments_are_caught():
    x, blocks = np.zeros(128, np.float32), np.zeros(1, np.int32)
    for arguments in (
        (x, x),
        (x, x.astype(float), blocks),
        (x, x, np.int64(0)),
        (x[::2], x, blocks),
    ):
        with pytest.raises(KernelError, match="argument"):
            kernel("none")(2, 64, arguments, shared=512)


def test_float_atomics_do_not_compile():
    with pytest.raises(KernelError, match="atomicAdd"):
        compile_kernels("__global__ void add(float* x) { atomicAdd(x, 1.f); }", ("add",))
