"""scikit-learn's `array_api_dispatch`: while it is on, tensors in give tensors out.

The library computes on NumPy and CuPy arrays as always. This layer around the public calls turns
tensors into those on the way in, and back on the way out, sharing their memory where it can.
"""

from __future__ import annotations

import sys
from collections.abc import Callable
from dataclasses import is_dataclass, replace
from functools import partial, wraps
from typing import Any, TypeVar, cast

import numpy as np

from ..backends.cuda import runtime
from .archive import Saveable
from .convert import comes_from, unwrap

Call = TypeVar("Call", bound=Callable[..., Any])

# A model that was fitted to a tensor keeps an empty one like it, under this name.
_TEMPLATE = "_fitted_tensor"


def dispatched_function(function: Call) -> Call:
    """Return the function, with results that are tensors like its first argument if that is one."""

    @wraps(function)
    def call(*arguments: Any, **options: Any) -> Any:
        template = _template(arguments, options)
        if template is None:
            return function(*arguments, **options)
        return _as_tensors(template, _called_on_arrays(function, arguments, options))

    return cast(Call, call)


def dispatched(*, fits: bool = False) -> Callable[[Call], Call]:
    """Return the decorator that does the same for an estimator's method.

    A method that `fits` makes the public attributes tensors too. Any other answers in the kind of
    the fit if it is given no array.
    """

    def decorate(method: Call) -> Call:
        @wraps(method)
        def call(model: Any, *arguments: Any, **options: Any) -> Any:
            template, fitted = _template(arguments, options), vars(model).get(_TEMPLATE)
            if template is None and fitted is None:
                return method(model, *arguments, **options)
            if fits:
                fitted = template
            elif _is_on() and not hasattr(_data(arguments, options), "shape"):
                template = fitted
            # The method runs on a twin whose attributes are arrays, and its changes are taken over.
            twin = object.__new__(type(model))
            before = {k: _as_array(v) if _is_public(k) else v for k, v in vars(model).items()}
            before.pop(_TEMPLATE, None)
            vars(twin).update(before)
            result = _called_on_arrays(partial(method, twin), arguments, options)
            changed = {
                name: _as_tensors(fitted, value) if _is_public(name) else value
                for name, value in vars(twin).items()
                if fits or name not in before or before[name] is not value
            }
            if fits:
                vars(model).clear()
            vars(model).update(changed, **({} if fitted is None else {_TEMPLATE: fitted}))
            return model if result is twin else _as_tensors(template, result)

        return cast(Call, call)

    return decorate


def _is_public(name: str) -> bool:
    return name.endswith("_") and not name.startswith("_")


def _is_on() -> bool:
    # A caller who has not imported scikit-learn, which is slow, has not configured it either.
    get_config = getattr(sys.modules.get("sklearn"), "get_config", None)
    return bool(get_config and get_config()["array_api_dispatch"])


def _data(arguments: tuple[Any, ...], options: dict[str, Any]) -> Any:
    """Return a call's main input."""
    named = (options[name] for name in ("X", "A", "W") if name in options)
    return arguments[0] if arguments else next(named, None)


def _template(arguments: tuple[Any, ...], options: dict[str, Any]) -> Any:
    """Return an empty tensor like the call's input, if that is a tensor and dispatch is on."""
    data = _data(arguments, options)
    if _is_result(data):  # It holds tensors only if it was made under dispatch.
        data = next(filter(_is_tensor, vars(data).values()), None)
    elif not _is_on():
        return None
    return _namespace(data).empty((0,), device=data.device) if _is_tensor(data) else None


def _is_result(value: Any) -> bool:
    return isinstance(value, Saveable) and is_dataclass(value)


def _converted(result: Any, convert: Callable[[Any], Any]) -> Any:
    return replace(result, **{name: convert(value) for name, value in vars(result).items()})


def _is_tensor(value: Any) -> bool:
    """Return whether the value is a dense array of a library other than NumPy and CuPy."""
    if isinstance(value, np.ndarray) or not hasattr(type(value), "__dlpack__"):
        return False
    if comes_from(value, "torch"):
        return True
    return hasattr(value, "__array_namespace__") and not comes_from(value, "cupy", "sparse")


def _namespace(tensor: Any) -> Any:
    return sys.modules["torch"] if comes_from(tensor, "torch") else tensor.__array_namespace__()


def _called_on_arrays(function: Any, arguments: tuple[Any, ...], options: dict[str, Any]) -> Any:
    return function(*map(_as_array, arguments), **{k: _as_array(v) for k, v in options.items()})


def _as_array(value: Any) -> Any:
    """Return a tensor as a CuPy array if it is on a CUDA device, and otherwise as a NumPy array."""
    if not _is_tensor(value):
        return _converted(value, _as_array) if _is_result(value) else value
    if runtime.gpu_of(value) is not None:
        return unwrap(value, "X")
    return unwrap(value.cpu(), "X") if comes_from(value, "torch") else np.from_dlpack(value)


def _as_tensors(template: Any, value: Any) -> Any:
    """Return an array, or the arrays in a tuple or a result, like the template if there is one."""
    if template is None:
        return value
    convert = partial(_as_tensors, template)
    if type(value) is tuple:
        return tuple(map(convert, value))
    if _is_result(value):
        return _converted(value, convert)
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        # torch takes neither negative strides nor read-only memory.
        return _namespace(template).asarray(
            np.require(value, None, ["C", "W"]), device=template.device
        )
    if comes_from(value, "cupy"):
        return _namespace(template).from_dlpack(value)
    return value
