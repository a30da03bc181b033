"""The virtual GPU passes a correct kernel, and catches one deliberate fault of each kind."""

import numpy as np
import pytest

from gpusketch.backends.cuda import runtime

from ...virtual_gpu.machine import ORDERS, KernelError

VERDICTS = {
    "none": "right",
    "no_barrier": "a race in shared memory",
    "no_warp_barrier": "a race in shared memory",
    "no_atomic": "a race in global memory",
    "read_from_another_block": "a race in global memory",
    "unset_shared": "wrong",
    "unset_output": "wrong",
    "read_past_end": "an access out of bounds",
    "read_before_start": "an access out of bounds",
    "write_past_end": "an access out of bounds",
    "shared_overrun": "an access out of bounds",
    "dynamic_overrun": "an access out of bounds",
    "misaligned": "a misaligned access",
    "divergent_barrier": "a race in shared memory",
    "divergent_shuffle": "some lanes missed a warp-wide operation",
}
# Reverses each block's values, swaps neighbours, adds each warp's first value, and counts blocks.
SHUFFLE = (
    f"enum Fault {{ {', '.join(VERDICTS)} }};"
    + """
__global__ void run(const float* x, float* out, int* blocks, long long F) {
  __shared__ float staged[64], zero[1];
  extern __shared__ double dynamic_shared[];
  const int t = threadIdx.x, i = blockIdx.x * 64 + t;
  if (t == 0 && F != unset_shared) zero[t] = 0 * x[0];
  staged[t + (F == shared_overrun)] = x[i + (F == read_past_end) - (F == read_before_start)];
  if (F != no_barrier && (F != divergent_barrier || t < 40)) __syncthreads();
  dynamic_shared[t + (F == dynamic_overrun)] = staged[63 - t];
  if (F != no_warp_barrier && F != divergent_barrier) __syncwarp();
  float value = dynamic_shared[t ^ 1] + zero[0];
  if (F != divergent_shuffle || t % 2) value += __shfl_sync(~0u, value, 0);
  if (F != unset_output || i != 77) out[i] = value;
  if (F == write_past_end && i == 127) out[128] = 0;
  if (F == misaligned) *(double*)(out + 1) = 0;
  if (F == read_from_another_block && i == 0) *blocks += out[127] > 1e9f;
  if (t == 0 && F == no_atomic) *blocks += 1;
  if (t == 0 && F != no_atomic) atomicAdd(blocks, 1);
}
"""
)


@pytest.fixture
def cupy(machine):
    return runtime.libraries().cupy


def kernel(cupy, code):
    return cupy.RawModule(code=code, name_expressions=["run"]).get_function("run")


def verdict(cupy, fault):
    x, out, blocks = cupy.arange(128, dtype="f"), cupy.empty(128, "f"), cupy.zeros(1, "i")
    moved = x.get().reshape(2, 32, 2)[:, ::-1].reshape(4, 32)
    arguments = x, out, blocks, np.int64(list(VERDICTS).index(fault))
    try:
        kernel(cupy, SHUFFLE)((2,), (64,), arguments, shared_mem=512)
    except KernelError as error:
        return str(error).removeprefix("run: ").partition(",")[0]
    right = np.array_equal(out.get(), (moved + moved[:, :1]).ravel()) and blocks[0] == 2
    return "right" if right else "wrong"


@pytest.mark.parametrize("fault", VERDICTS)
@pytest.mark.parametrize("order", ORDERS)
def test_each_kind_of_fault_is_caught(machine, cupy, fault, order):
    machine.order, machine.finds_races = order, True
    assert verdict(cupy, fault) == VERDICTS[fault]


def test_the_order_of_threads_changes(machine, cupy):
    code = "__global__ void run(int* turn, int* out) { out[atomicAdd(turn, 1)] = threadIdx.x; }"
    seen = set()
    for machine.order in ORDERS:
        kernel(cupy, code)((1,), (512,), (cupy.zeros(1, "i"), out := cupy.empty(512, "i")))
        seen.add(out.get().tobytes())
    assert len(seen) == len(ORDERS)


def test_wrong_launches_are_caught(cupy):
    x, blocks, none = cupy.zeros(128, "f"), cupy.zeros(1, "i"), np.int64(0)
    for arguments in (
        (x, x),
        (x, x.astype(float), blocks, none),
        (x, x, none, none),
        (x, x, blocks, np.float64(0)),
        (x[::2], x, blocks, none),
    ):
        with pytest.raises(KernelError, match="argument"):
            kernel(cupy, SHUFFLE)((2,), (64,), arguments, shared_mem=512)
    with pytest.raises(KernelError, match="not been granted"):
        kernel(cupy, SHUFFLE)((2,), (64,), (x, x, blocks, none), shared_mem=48 << 10)
    with cupy.cuda.Device(1), pytest.raises(KernelError, match="another GPU's memory"):
        kernel(cupy, SHUFFLE)((2,), (64,), (x, x, blocks, none), shared_mem=512)


def test_float_atomics_are_refused(cupy):
    code = "__global__ void run(float* x) { atomicAdd(x, 1.f); }"
    with pytest.raises(KernelError, match="float atomics"):
        kernel(cupy, code)((1,), (32,), (cupy.zeros(1, "f"),))


def test_counts(machine, cupy):
    code = """__global__ void run(const float* x, float* out, long long stride) {
      __shared__ float staged[1024];
      staged[threadIdx.x * stride] = x[threadIdx.x * stride];
      __syncwarp();
      if (threadIdx.x < 8) out[blockIdx.x * 8 + threadIdx.x] = staged[0] * x[0] + 1;
    }"""
    x, out = cupy.zeros(1024, "f"), cupy.empty(24, "f")
    for stride, sectors, conflicts in [(1, 4, 0), (2, 8, 1), (32, 32, 31)]:
        machine.records = []
        kernel(cupy, code)((3,), (32,), (x, out, np.int64(stride)))
        ((_, blocks, counts),) = machine.records
        assert (blocks, counts["fma32"], counts["float64"], counts["memory"]) == (3, 3, 0, 15)
        assert (counts["sectors"], counts["conflicts"]) == (3 * (sectors + 2), 3 * conflicts)
        assert counts["misses"] == sectors + 3


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_cupys_own_kernels_agree_with_numpy(cupy, dtype):
    x = np.random.default_rng(0).standard_normal((37, 70)).astype(dtype)
    for call in (
        lambda xp, x: xp.exp(x) + xp.log(x * x) / xp.sqrt(abs(x)),
        lambda xp, x: (9 * x).astype("i8") // 4 % 3,
        lambda xp, x: x.cumsum(axis=1)[x.argmax(axis=0) % 5].sum(axis=0),
    ):
        np.testing.assert_allclose(call(cupy, cupy.asarray(x)).get(), call(np, x), 1e-4, 1e-4)


def test_what_a_gpu_does_otherwise_than_numpy(machine, cupy):
    assert np.isnan(cupy.empty(3).get()).all()
    assert (cupy.asarray(np.float32([1e-40])) * 2).get() == 0
    broken = cupy.full((3, 3), np.nan)
    assert np.isfinite(cupy.linalg.svd(broken)[1].get()).all()
    with runtime.libraries().cupyx.errstate(linalg="raise"), pytest.raises(np.linalg.LinAlgError):
        cupy.linalg.svd(broken)
    total = cupy.ones(3).sum()
    machine.counts.clear()
    assert (float(total), machine.counts["synchronisations"]) == (3, 1)
