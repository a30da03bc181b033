"""A strict stand-in for CuPy and cupyx that launches RawKernels on the emulator.

Every name is first looked up in the installed CuPy, and every call is bound to its signature.
"""

from contextlib import contextmanager
from types import SimpleNamespace

import cupy as real_cupy
import cupyx as real_cupyx
import cupyx.scipy.sparse as real_sparse
import numpy as np
import scipy.sparse as sp

from gpusketch.backends.cuda import runtime

from . import emulator, nvrtc
from .device_array import check_call, in_fortran_order, machine, ndarray, operand, unwrap, wrap

_SYNCHRONISATIONS = {"bincount": 2, "flatnonzero": 1, "nonzero": 1, "unique": 1, "repeat": 1}
_TAKE_SHAPES = {"einsum", "arange", "eye", "full", "ones", "zeros"}
_TAKE_LISTS = {"concatenate", "stack"}
_ANY_LAYOUT = {
    "argsort",
    "concatenate",
    "cumsum",
    "pad",
    "sort",
    "stack",
    "take_along_axis",
    "where",
}
_VARY_BETWEEN_RUNS = {
    "cumsum": lambda a, axis=None, **_: axis is None and a.dtype.kind == "f",
    "bincount": lambda x, weights=None, **_: weights is not None,
}


class Namespace:
    """Offers the members that are given, each only if the real namespace has it too."""

    def __init__(self, real, **members):
        self._real = real
        for name, member in members.items():
            setattr(self, name, _checked(getattr(real, name), member))


def _checked(real, member):
    if isinstance(member, type | Namespace | str):
        return member

    def call(*args, **kwargs):
        check_call(real, args, kwargs)
        return member(*args, **kwargs)

    return call


class Cupy(Namespace):
    """What is not given falls to NumPy."""

    def __getattr__(self, name):
        real = getattr(self._real, name)

        def call(*args, **kwargs):
            if isinstance(real, real_cupy.ufunc):
                assert len(args) == real.nin
                assert set(kwargs) <= {"out", "dtype"}
                args = tuple(map(operand, args))
            else:
                check_call(real, args, kwargs)
                if name not in _TAKE_SHAPES | _TAKE_LISTS and not isinstance(args[0], ndarray):
                    raise TypeError(f"cupy.{name} was given {type(args[0])}")
                args = unwrap(args)
            kwargs = {key: unwrap(value) for key, value in kwargs.items()}
            assert not _VARY_BETWEEN_RUNS.get(name, lambda *_, **__: False)(*args, **kwargs)
            if name in ("sort", "argsort"):
                assert kwargs.setdefault("kind", "stable") == "stable"
            machine.count("operations")
            machine.count("synchronisations", _SYNCHRONISATIONS.get(name, 0))
            with np.errstate(all="ignore"):
                result = getattr(np, name)(*args, **kwargs)
            return wrap(in_fortran_order(result) if name in _ANY_LAYOUT else result)

        return call


def asarray(a, dtype=None):
    if isinstance(a, ndarray):
        return a if dtype is None else a.astype(dtype, copy=False)
    host = np.array(a, dtype)
    machine.count("uploads")
    machine.count("bytes uploaded", host.nbytes)
    return ndarray(host)


def empty(shape, dtype=float):
    host = np.empty(shape, dtype)
    host.reshape(-1).view(np.uint8)[:] = 0xFF
    return ndarray(host)


def from_dlpack(tensor):
    if tensor.__dlpack_device__()[0] != 2:
        raise TypeError("CPU arrays cannot be directly imported to CuPy.")
    return tensor if isinstance(tensor, ndarray) else tensor.__dlpack__(stream=machine.stream)


def _solver(function):
    def solve(matrix):
        assert matrix.ndim == 2, "CuPy loops over a stack on the host"
        machine.count("operations")
        machine.count("synchronisations", machine.linalg_raises)
        try:
            return wrap([in_fortran_order(part) for part in function(unwrap(matrix))])
        except np.linalg.LinAlgError:
            if machine.linalg_raises:
                raise
            return wrap(list(function(np.eye(*matrix.shape))))  # Finite junk, and no error.

    return solve


@contextmanager
def _setting(name, value):
    before = getattr(machine, name)
    setattr(machine, name, value)
    try:
        yield
    finally:
        setattr(machine, name, before)


class Device:
    def __init__(self, device=None):
        self.id = machine.device if device is None else device
        assert self.id in (0, 1)

    def __enter__(self):
        self._before, machine.device = machine.device, self.id

    def __exit__(self, *_):
        machine.device = self._before


class RawModule:
    def __init__(self, **options):
        real_cupy.RawModule(**options)  # Checks the options; it compiles only on first use.
        self._source = options["code"], tuple(options["name_expressions"])

    def get_function(self, name):
        kernel = emulator.compile_kernels(*self._source)[name]
        sizes = nvrtc.parameter_sizes(*self._source)[name]
        static = nvrtc.resources(*self._source, 80)[name]["shared"]

        def launch(grid, block, args, *, shared_mem=0):
            (blocks,), (threads,) = grid, block
            assert all(isinstance(value, tuple) for value in (grid, block, args))
            assert 0 < blocks < 2**31
            assert threads in range(32, 1025, 32)
            assert static + shared_mem <= nvrtc.SHARED_LIMIT
            assert [arg.itemsize if isinstance(arg, np.generic) else 8 for arg in args] == sizes
            machine.count("launches")
            machine.count(f"launches of {name}")
            kernel(blocks, threads, unwrap(args), shared=shared_mem, order=machine.order)

        return launch


class _Sparse:
    """As cupyx's: float data only, no check of the indices, and Fortran-ordered products."""

    def __init__(self, parts, shape):
        check_call(getattr(real_sparse, type(self).__name__), (parts,), {"shape": shape})
        self.shape, self._canonical = tuple(shape), None
        if self.format == "coo":
            self.data, (self.row, self.col) = parts
        else:
            self.data, self.indices, self.indptr = parts
            assert all(isinstance(part, ndarray) for part in parts)
            assert self.indices.dtype == self.indptr.dtype
            machine.count("synchronisations")
        assert self.data.dtype in (bool, np.float32, np.float64)

    def __getattribute__(self, name):
        own = name.startswith("_") or name in ("data", "indices", "indptr", "row", "col")
        if not own:
            getattr(getattr(real_sparse, type(self).__name__), name)
        return object.__getattribute__(self, name)

    def _host(self):
        assert self.data.flags.c_contiguous, "cuSPARSE would misread strided data"
        coo = self.format == "coo"
        parts = (self.data, (self.row, self.col)) if coo else (self.data, self.indices, self.indptr)
        return getattr(sp, type(self).__name__)(unwrap(parts), shape=self.shape)

    def _converted(self, host):
        machine.count("operations")
        return sparse_on_device(host)

    ndim = 2
    dtype = property(lambda self: self.data.dtype)
    nnz = property(lambda self: self.data.size)

    @property
    def has_canonical_format(self):
        if self._canonical is None:
            machine.count("synchronisations")
            self._canonical = self._host().has_canonical_format
        return self._canonical

    @has_canonical_format.setter
    def has_canonical_format(self, value):
        assert not value or self._host().has_canonical_format, "marked canonical, but is not"
        self._canonical = value

    @property
    def T(self):
        kind = csc_array if self.format == "csr" else csr_array
        flipped = kind((self.data, self.indices, self.indptr), self.shape[::-1])
        flipped._canonical = self._canonical
        return flipped

    def tocsr(self):
        return self if self.format == "csr" else self._converted(self._host().tocsr())

    def tocoo(self):
        return self._converted(self._host().tocoo(copy=True))

    def diagonal(self, k=0):
        return wrap(self._host().diagonal(k))

    def copy(self):
        return self._converted(self._host().copy())

    def toarray(self):
        with Device(self.data.gpu):
            return wrap(in_fortran_order(self._host().toarray()))

    def get(self):
        machine.count("synchronisations")
        machine.count("bytes downloaded", self.data.nbytes * 2)
        return self._host().copy()

    def _tidy(self, method):
        host = self._host().copy()
        getattr(host, method)()
        machine.count("synchronisations")
        self.data, self.indices, self.indptr = wrap((host.data, host.indices, host.indptr))
        self._canonical = None

    def sum_duplicates(self):
        self._tidy("sum_duplicates")

    def eliminate_zeros(self):
        self._tidy("eliminate_zeros")

    def __matmul__(self, other):
        assert self.has_canonical_format, "the product would modify the matrix"
        assert self.dtype == other.dtype, "an operand would be converted on every call"
        machine.count("operations")
        product = self._host() @ operand(other)
        product[runtime_limits.cusparse_rows :] = 0
        return wrap(in_fortran_order(product))


class csr_array(_Sparse):
    format = "csr"

    def __init__(self, parts, shape=None):
        if isinstance(parts, ndarray):
            host = sp.csr_array(unwrap(parts))
            parts, shape = wrap((host.data, host.indices, host.indptr)), host.shape
        super().__init__(parts, shape)


class csc_array(_Sparse):
    format = "csc"


class coo_array(_Sparse):
    format = "coo"


def sparse_on_device(host):
    """Whatever is wrong with the SciPy matrix is carried over."""
    if host.format == "coo":
        return coo_array(wrap((host.data, (host.row, host.col))), host.shape)
    kind = csr_array if host.format == "csr" else csc_array
    return kind(wrap((host.data, host.indices, host.indptr)), host.shape)


runtime_limits = SimpleNamespace(cusparse_rows=65535 * 16)
_pool = Namespace(
    real_cupy.cuda.MemoryPool,
    free_bytes=lambda: 0,
    get_limit=lambda: 0,
    used_bytes=lambda: machine.used[0],
)
cupy = Cupy(
    real_cupy,
    __version__=real_cupy.__version__,
    ndarray=ndarray,
    asarray=asarray,
    empty=empty,
    empty_like=lambda like: empty(like.shape, like.dtype),
    from_dlpack=from_dlpack,
    RawModule=RawModule,
    get_default_memory_pool=lambda: _pool,
    linalg=Namespace(real_cupy.linalg, eigh=_solver(np.linalg.eigh), svd=_solver(np.linalg.svd)),
    cuda=Namespace(
        real_cupy.cuda,
        Device=Device,
        memory=Namespace(
            real_cupy.cuda.memory, OutOfMemoryError=real_cupy.cuda.memory.OutOfMemoryError
        ),
        Stream=lambda: _setting("stream", object()),
        runtime=Namespace(
            real_cupy.cuda.runtime,
            getDeviceCount=lambda: 2,
            memGetInfo=lambda: (machine.capacity - machine.used[0], machine.capacity),
            getDeviceProperties=lambda gpu: {
                "name": b"emulator",
                "major": 8,
                "minor": 0,
                "totalGlobalMem": machine.capacity,
            },
        ),
    ),
)
cupyx = Namespace(real_cupyx, errstate=lambda linalg: _setting("linalg_raises", linalg == "raise"))
sparse = Namespace(real_sparse, csr_array=csr_array, csc_array=csc_array, coo_array=coo_array)


def install(set_attribute=setattr):
    """Makes gpusketch use the stand-in. With monkeypatch.setattr, for one test only."""
    machine.__init__()
    set_attribute(runtime, "libraries", lambda: runtime.Libraries(cupy, cupyx, sparse))
    set_attribute(runtime, "load_math_libraries", lambda: None)
    set_attribute(runtime, "unavailable", runtime.unavailable.__wrapped__)
