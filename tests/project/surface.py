"""The public names, arguments and flags. Run as a script, it prints those of an installation."""

import inspect
import json

import gpusketch as gs
from gpusketch.cli import main


def parameters(function):
    """Each one's place, if it can be given by position, and its default."""
    return {
        name: [
            place if given.kind != given.KEYWORD_ONLY else None,
            "required" if given.default is given.empty else str(given.default),
        ]
        for place, (name, given) in enumerate(inspect.signature(function).parameters.items())
    }


def surface():
    found = {}
    for module in (gs, gs.bounds, gs.metrics, gs.plot):
        for name in getattr(module, "__all__", dir(module)):
            member = getattr(module, name)
            if name[0] != "_" and getattr(member, "__module__", "").startswith(module.__name__):
                found |= described(f"{module.__name__}.{name}", member)
    for name, command in main.commands.items():
        flags = (flag for given in command.params for flag in given.opts + given.secondary_opts)
        found[f"gpusketch {name}"] = {flag: [None, ""] for flag in flags}
    return found


def described(path, member):
    if not inspect.isclass(member):
        return {path: parameters(member)}
    found = {path: {} if issubclass(member, Warning) else parameters(member)}
    for owner in (cls for cls in member.__mro__ if cls.__module__.startswith("gpusketch.")):
        for name in (name for name in vars(owner) if name[0] != "_" and "_request" not in name):
            method = getattr(member, name)
            found[f"{path}.{name}"] = parameters(method) if inspect.isfunction(method) else {}
    return found


if __name__ == "__main__":
    lines = (f"{json.dumps(path)}: {json.dumps(value)}" for path, value in surface().items())
    print("{\n" + ",\n".join(lines) + "\n}")
