"""Importing a module under the name that a release gave it, as old pickles do."""

from __future__ import annotations

from functools import partial
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_PREFIX = "gpusketch."


class OldModuleFinder:
    """An import hook that supplies the released modules that have since moved.

    It goes last in `sys.meta_path`, so it is asked only for modules that do not exist.
    """

    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        if not name.startswith(_PREFIX):
            return None
        from .old_names import MOVED

        old = name.removeprefix(_PREFIX)
        is_package = any(moved.startswith(f"{old}.") for moved in MOVED)
        if old not in MOVED and not is_package:
            return None
        loader: Any = self
        return ModuleSpec(name, loader, is_package=is_package)

    def create_module(self, spec: ModuleSpec) -> None:
        """Leave it to Python to create the empty module."""

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = partial(_moved_member, module.__name__)


def _moved_member(module: str, name: str) -> Any:
    """Return the member `name` of the module that has replaced an old one."""
    from .old_names import MOVED

    new = MOVED.get(module.removeprefix(_PREFIX))
    if new is None or name.startswith("__"):
        raise AttributeError(f"module {module!r} has no attribute {name!r}")
    return getattr(import_module(_PREFIX + new), name)
