"""Changing tuning values, so that a small input takes the paths of a large one."""


def retune(monkeypatch, tuning, **values):
    """Set fields of a frozen tuning record until the test ends."""
    for name, value in values.items():
        assert name in vars(tuning), name
        monkeypatch.setitem(vars(tuning), name, value)
