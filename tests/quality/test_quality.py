"""The quick families. `make quality` runs them all."""

import pytest

from .suite import FAMILIES


@pytest.mark.parametrize(
    "family",
    [family for family in FAMILIES if family.quick],
    ids=lambda family: f"{family.routine.split(',')[0]}: {family.name}",
)
def test_quality(family):
    verdict = family.verdict()
    assert verdict.strain <= 1, verdict.text
