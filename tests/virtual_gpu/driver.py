"""Takes the place of CUDA's runtime and driver.

CuPy's compiled modules reach those through two tables of function pointers, which are repointed
here. A callback cannot raise through C, so an error waits for the next allocation or transfer.
"""

import ctypes as c
import itertools
import os
import sys

from . import libraries, ptx
from .launches import Function
from .machine import KernelError, machine
from .native import CACHE, library

_TYPES = {"PyObject *": c.py_object, "int": c.c_int, "unsigned int": c.c_uint}
_TYPES |= dict.fromkeys(["CUdevice", "cudaMemcpyKind"], c.c_int)
_UPLOAD, _DOWNLOAD = 1, 2  # cudaMemcpyKind
_MAX_DYNAMIC_SHARED = 8  # CUfunction_attribute
_modules, _functions, _handles, _errors = [None], [None], itertools.count(16), []

_libc, _python = c.CDLL(None), c.pythonapi
_libc.malloc.restype, _libc.malloc.argtypes = c.c_void_p, [c.c_size_t]
_python.PyCapsule_GetName.restype, _python.PyCapsule_GetName.argtypes = c.c_char_p, [c.py_object]
_python.PyCapsule_New.restype = c.py_object
_python.PyCapsule_New.argtypes = [c.c_void_p, c.c_char_p, c.c_void_p]


def raise_waiting_error():
    if _errors:
        first, _errors[:] = _errors[0], []
        raise first


def _point(module, name, function):
    signature = _python.PyCapsule_GetName(module.__pyx_capi__[name])
    _python.Py_IncRef(c.py_object((function, signature)))  # Never freed.
    module.__pyx_capi__[name] = _python.PyCapsule_New(c.cast(function, c.c_void_p), signature, None)


def _replace(module, name, function):
    setattr(module, name, function)
    result, given = _python.PyCapsule_GetName(module.__pyx_capi__[name]).decode()[:-1].split("(")
    given = [kind for kind in given.split(", ") if kind != "void" and "__pyx_" not in kind]

    def call(*values):
        try:
            return function(*values)
        except Exception as error:
            _errors.append(error)
            return 0

    returns = c.py_object if "*" in result else _TYPES.get(result.strip(), c.c_ssize_t)
    _point(module, name, c.PYFUNCTYPE(returns, *(_TYPES.get(k, c.c_ssize_t) for k in given))(call))


def _check_on_device(address, size):
    if size and library.device_of(address, size) < 0:
        raise KernelError("a copy or a fill out of bounds")


def _copy(target, source, size, kind, *_):
    direction = {_UPLOAD: "upload", _DOWNLOAD: "download"}.get(kind)
    for address in {_UPLOAD: [target], _DOWNLOAD: [source]}.get(kind, [target, source]):
        _check_on_device(address, size)
    c.memmove(target, source, size)
    if direction:
        machine.counts.update({f"{direction}s": 1, f"bytes {direction}ed": size})
        machine.counts["synchronisations"] += kind == _DOWNLOAD
    else:
        machine.record("copy", bytes=2 * size)


def _fill(target, value, size, *_):
    _check_on_device(target, size)
    c.memset(target, value, size)
    machine.record("fill", bytes=size)


def _load(text):
    _modules.append(ptx.parse(text.rstrip(b"\0").decode()))
    return len(_modules) - 1


def _function(module, name):
    _functions.append(Function(name, *_modules[module]))
    return len(_functions) - 1


def _launch(function, *given):
    if not _errors:
        _functions[function].launch(given[:3], given[3:6], *given[6:9])


def _set_attribute(function, which, value):
    kernel = _functions[function]
    if which != _MAX_DYNAMIC_SHARED or value + sum(kernel.shared_sizes) > machine.card["shared"]:
        raise KernelError(f"{kernel.name}: attribute {which} cannot be {value}")
    kernel.most_dynamic_shared[library.get_device()] = value


def _attribute(which, _):
    """cudaDeviceAttr."""
    card = machine.card
    limits = {1: 1024, 5: 2**31 - 1, 6: 65535, 7: 65535, 8: 48 << 10, 10: 32, 16: 108}
    return (limits | {75: card["major"], 76: card["minor"], 97: card["shared"]}).get(which, 0)


def _repoint():
    from cupy_backends.cuda.api import driver, runtime

    def constant(value):
        return lambda *_, **__: value

    idle = "_ensure_context deviceSynchronize streamSynchronize streamWaitEvent eventRecord"
    zero = "streamIsCapturing eventQuery streamQuery pointerGetMemoryType deviceCanAccessPeer"
    made = "eventCreate eventCreateWithFlags streamCreate streamCreateWithFlags"
    for name, function in {
        **dict.fromkeys([*idle.split(), "eventSynchronize"], constant(None)),
        **dict.fromkeys(zero.split(), constant(0)),
        **dict.fromkeys([*made.split(), "streamCreateWithPriority"], lambda *_: next(_handles)),
        **dict.fromkeys(["driverGetVersion", "runtimeGetVersion"], constant(13000)),
        **dict.fromkeys(["memcpy", "memcpyAsync"], _copy),
        **dict.fromkeys(["memset", "memsetAsync"], _fill),
        "hostAlloc": lambda size, _: _libc.malloc(size),
        "deviceGetAttribute": _attribute,
        "getDeviceCount": lambda: machine.gpus,
        "getDeviceProperties": lambda _: (
            machine.card | {"totalGlobalMem": machine.capacity, "warpSize": 32}
        ),
        "memGetInfo": lambda: (machine.free_bytes(), machine.capacity),
    }.items():
        _replace(runtime, name, function)
    for name, function in {
        **{"moduleLoadData": _load, "moduleGetFunction": _function, "launchKernel": _launch},
        **{"funcSetAttribute": _set_attribute, "ctxGetCurrent": constant(1)},
        "ctxGetDevice": library.get_device,
    }.items():
        _replace(driver, name, function)
    for name, function in {
        **{"malloc": library.allocate, "free": library.release, "freeHost": library.free_host},
        **{"getDevice": library.get_device, "setDevice": library.set_device},
        **dict.fromkeys(["eventDestroy", "streamDestroy"], library.nothing),
    }.items():
        _point(runtime, name, function)
    _point(driver, "moduleUnload", library.nothing)
    runtime.getDevice = library.get_device
    runtime.setDevice = c.PYFUNCTYPE(c.py_object, c.c_int)(("set_device", library))


def _allocate(size):
    """In place of CuPy's pool, whose rounding and reuse would hide overruns and unset memory."""
    from cupy import cuda

    raise_waiting_error()
    if size > machine.free_bytes():
        raise cuda.memory.OutOfMemoryError(size, machine.capacity - machine.free_bytes())
    return cuda.MemoryPointer(cuda.Memory(size), 0)


def _check_raw_kernels(cupy):
    class Checked:
        def __init__(self, kernel):
            vars(self)["_kernel"] = kernel

        def __setattr__(self, name, value):
            setattr(self._kernel, name, value)

        def __call__(self, grid, block, arguments, **options):
            handle = self._kernel.kernel.ptr
            raise_waiting_error()
            _functions[handle].check_arguments(arguments)
            self._kernel(grid, block, arguments, **options)
            raise_waiting_error()

    class RawModule(cupy.RawModule):
        def get_function(self, name):
            return Checked(super().get_function(name))

    cupy.RawModule = RawModule


def install():
    """There are no GPUs until `machine.reset()`."""
    assert "cupy" not in sys.modules, "CuPy has already bound the real CUDA"
    settings = {"CUPY_COMPILE_WITH_PTX": "1", "CUPY_ACCELERATORS": ""}
    os.environ.update(settings, CUPY_CACHE_DIR=str(CACHE / "ptx"))
    _repoint()
    libraries.install()
    import cupy

    cupy.cuda.thrust = sys.modules["cupy.cuda.thrust"]
    cupy.cuda.set_allocator(_allocate)
    _check_raw_kernels(cupy)
