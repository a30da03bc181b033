"""The array of the CuPy stand-in, and the pretend GPUs that it lives on.

NumPy does the arithmetic. What is added is CuPy's strictness, and counts of all that costs time.
"""

import inspect
import operator
import threading
import weakref
from collections import Counter
from functools import cache

import cupy as real_cupy
import numpy as np


class Machine(threading.local):
    """Two GPUs. The current one and its stream belong to the thread, as in CUDA."""

    def __init__(self):
        self.device, self.stream, self.order = 0, None, "shuffled"
        self.linalg_raises = False
        self.capacity, self.used = 1 << 32, [0]
        self.counts, self.streams = Counter(), set()

    def count(self, event, amount=1):
        self.counts[event] += amount
        self.streams.add(self.stream)


machine = Machine()
_tracked = weakref.WeakValueDictionary()


def _release(used, size):
    used[0] -= size


def _track(array):
    while isinstance(array.base, np.ndarray):
        array = array.base
    if id(array) in _tracked:
        return
    if machine.used[0] + array.nbytes > machine.capacity:
        raise real_cupy.cuda.memory.OutOfMemoryError(array.nbytes, machine.used[0], 0)
    _tracked[id(array)] = array
    machine.used[0] += array.nbytes
    weakref.finalize(array, _release, machine.used, array.nbytes)


def wrap(result):
    """Arrays move onto the current GPU, and so do scalars: reductions stay there."""
    if isinstance(result, np.ndarray | np.generic):
        return ndarray(np.asarray(result))
    if isinstance(result, tuple | list):
        return tuple(map(wrap, result))
    return result


def unwrap(value):
    if isinstance(value, ndarray):
        if value.gpu != machine.device:
            raise ValueError(f"an array on GPU {value.gpu} was used on GPU {machine.device}")
        return value.host
    if isinstance(value, np.ndarray):
        raise TypeError("Unsupported type <class 'numpy.ndarray'>")
    if isinstance(value, tuple | list):
        return type(value)(map(unwrap, value))
    return value


def operand(value):
    if isinstance(value, tuple | list):
        raise TypeError(f"Unsupported type {type(value)}")
    return unwrap(value)


def in_fortran_order(result):
    """CuPy promises nothing about most results' layout, so the stand-in picks the awkward one."""
    return np.asfortranarray(result) if np.ndim(result) > 1 else result


@cache
def _accepted(function):
    try:
        return inspect.signature(function)
    except (TypeError, ValueError):
        # Compiled functions state their signature in the first line of their docstring.
        head = (function.__doc__ or "").strip().partition("\n")[0]
        assert "(" in head, f"cannot read the signature of {function}"
        return head


def check_call(real, args, kwargs):
    """Fails unless the installed CuPy's function takes these arguments."""
    accepted = _accepted(real)
    if isinstance(accepted, str):
        for keyword in kwargs:
            assert f"{keyword}=" in accepted, f"CuPy's {accepted} takes no {keyword}"
    else:
        accepted.bind(*args, **kwargs)


_METHODS = {
    "all",
    "any",
    "argmax",
    "argmin",
    "astype",
    "copy",
    "cumsum",
    "diagonal",
    "max",
    "mean",
    "min",
    "ravel",
    "reshape",
    "sum",
    "swapaxes",
    "transpose",
}
_VIEWS = {"diagonal", "ravel", "reshape", "swapaxes", "transpose"}


class ndarray:
    __array_ufunc__ = None
    __hash__ = None

    def __init__(self, host):
        assert host.dtype.kind in "biuf"
        _track(host)
        self.host, self.gpu = host, machine.device

    def __getattr__(self, name):
        if name.startswith("__") or name == "host":
            raise AttributeError(name)
        real = getattr(real_cupy.ndarray, name)
        if name in ("shape", "dtype", "ndim", "size", "nbytes", "itemsize", "strides"):
            return getattr(self.host, name)
        if name not in _METHODS:
            raise AttributeError(f"the stand-in lacks ndarray.{name}")

        def method(*args, **kwargs):
            check_call(real, (self, *args), kwargs)
            machine.count("operations", name not in _VIEWS)
            return wrap(getattr(unwrap(self), name)(*unwrap(args), **kwargs))

        return method

    @property
    def flags(self):
        names = ("c_contiguous", "f_contiguous")
        return type("Flags", (), {name: getattr(self.host.flags, name) for name in names})

    @property
    def T(self):
        view = ndarray(self.host.T)
        view.gpu = self.gpu
        return view

    def get(self, order="C"):
        check_call(real_cupy.ndarray.get, (self,), {"order": order})
        machine.count("synchronisations")
        machine.count("bytes downloaded", self.nbytes)
        return unwrap(self).copy(order)

    def __array__(self, *args, **kwargs):
        raise TypeError("Implicit conversion to a NumPy array is not allowed.")

    def __dlpack_device__(self):
        return 2, self.gpu

    def __len__(self):
        return len(self.host)

    def __iter__(self):
        return (self[index] for index in range(len(self)))

    def _key(self, key):
        parts = key if isinstance(key, tuple) else (key,)
        for part in parts:
            if isinstance(part, ndarray):
                machine.count("operations")
                machine.count("synchronisations", part.dtype == bool)
        # NumPy raises for an index out of range, where CuPy would silently wrap.
        return unwrap(parts)

    def __getitem__(self, key):
        key = self._key(key)
        has_ellipsis = any(part is Ellipsis for part in key)
        return wrap(unwrap(self)[key if has_ellipsis else (*key, ...)])

    def __setitem__(self, key, value):
        machine.count("operations")
        unwrap(self)[self._key(key)] = operand(value)

    def __repr__(self):
        return f"<on GPU {self.gpu}: {self.host!r}>"


def _define(name, function):
    def method(self, *others):
        if others and hasattr(others[0], "tocsr"):
            return NotImplemented
        machine.count("operations")
        with np.errstate(all="ignore"):
            return wrap(function(unwrap(self), *map(operand, others)))

    setattr(ndarray, f"__{name}__", method)


for _name in "add sub mul truediv floordiv mod pow matmul and or xor lshift rshift".split():  # noqa: SIM905
    _function = getattr(operator, f"__{_name}__")
    _define(_name, _function)
    _define(f"r{_name}", lambda a, b, function=_function: function(b, a))
    _define(f"i{_name}", getattr(operator, f"__i{_name}__"))
for _name in ("lt", "le", "eq", "ne", "gt", "ge", "neg", "invert", "abs"):
    _define(_name, getattr(operator, _name))
for _kind in (bool, int, float):
    setattr(ndarray, f"__{_kind.__name__}__", lambda self, kind=_kind: kind(self.get()))
