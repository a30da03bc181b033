import pytest

from .counts import AT_MOST, COUNTS


@pytest.mark.parametrize("name", COUNTS)
def test_count(machine, name):
    count, (sign, limit) = COUNTS[name]
    assert count() <= limit if sign == AT_MOST else count() >= limit
