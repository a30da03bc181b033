import pytest

from .counts import AT_MOST, COUNTS


@pytest.mark.parametrize("name", COUNTS)
def test_count(machine, name):
    count, (sign, limit) = COUNTS[name]
    found = count()
    assert found <= limit if sign == AT_MOST else found >= limit
    assert found > 0, "A counter that has stopped counting would pass any upper limit."
