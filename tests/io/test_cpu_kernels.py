"""The C++ parser and table of names agree with their references, or decline the block."""

import numpy as np
import pyarrow as pa
import pytest

from gpusketch.backends.cpu import text as kernels
from gpusketch.backends.cpu.native import instruction_sets
from gpusketch.io import entries, parser, text
from gpusketch.io.cells import Request, as_array, strings_of
from gpusketch.io.dataset import ReadOptions
from gpusketch.io.dialect import Dialect

from .test_properties import pick

needs_kernels = pytest.mark.skipif(not instruction_sets(), reason="needs the C++ kernels")
NUMBERS = ["1", "-0", "+.5", "5.", "1e5", "1E-3", "-12.625", '"7.5"', " 3 ", "TRUE", "1,5", '"1,5"']
FAULTS = ["", ".", "-", "1e", "1e999", "nan", "0x1", "1 2", '"1', '"1"2', "1.2.3", "tru", "\x0b1"]
NAMES = [
    "7",
    "-7",
    "007",
    "-0",
    "+7",
    "9" * 19,
    "a",
    " a b ",
    '"a""b"',
    '" x,y "',
    'a"b',
    "é\u00a0",
]


def block_of(lines):
    return text.Block(range(1, len(lines) + 1), "".join(line + "\n" for line in lines).encode())


@needs_kernels
def test_numbers_are_rounded_as_python_rounds_them():
    rng = np.random.default_rng(0)
    values = rng.standard_normal(20_000) * 10.0 ** rng.integers(-30, 30, 20_000)
    cells = [f"{value:.{n % 22}{'eg'[n % 2]}}" for n, value in enumerate(values)]
    cells += [f"{value:.{n % 25}f}" for n, value in enumerate(rng.standard_normal(5000))]
    cells += ["9007199254740993", "18446744073709551617", "1e23", "2.2250738585072014e-308"]
    reader = parser.Parser(Dialect(",", 1), Request([0]), ReadOptions())
    part = reader._regular(block_of(cells), frozenset())
    assert part.numbers[:, 0].tolist() == list(map(float, cells))


@needs_kernels
def test_the_kernel_agrees_with_the_reference_or_declines():
    accepted = 0
    for seed in range(3000):
        rng = np.random.default_rng(seed)
        delimiter = pick(rng, *",;\t |", "::", "e")
        dialect = Dialect(delimiter, 4, decimal_marks=pick(rng, ".", ".", ",", ".,"))
        pools = [NUMBERS + FAULTS[: pick(rng, 0, 0, 99)], NUMBERS[:3], NAMES + FAULTS[:1], NAMES]
        rows = [[pick(rng, *pool) for pool in pools] for _ in range(pick(rng, 1, 2))]
        block = block_of([delimiter.join(row[: pick(rng, 3, *[4] * 9)]) for row in rows])
        request = Request([1, 0], [pick(rng, 2, 3)], are_nodes=pick(rng, True, False))
        reader = parser.Parser(dialect, request, ReadOptions(), flags=frozenset(range(seed % 2)))
        part = reader._regular(block, frozenset(request.names[: seed % 3 == 0]))
        if part:
            accepted += 1
            expected = reader._irregular(block)
            assert part.numbers.tobytes() == expected.numbers.tobytes(), block
            assert as_array(part.names[0]).tolist() == as_array(expected.names[0]).tolist(), block
    assert accepted > 300


@pytest.mark.parametrize("built", [True, False])
def test_names_are_numbered_by_first_occurrence(monkeypatch, built):
    if not built:
        monkeypatch.setattr(kernels, "instruction_sets", tuple)
    rng = np.random.default_rng(0)
    table, expected = kernels.NameTable(), {}
    for size in (1, 0, 5, 3000, 40, 9000):
        names = ["x" * (n % 29) + str(n)[: n % 7] for n in rng.integers(5000, size=size)]
        characters = np.frombuffer("".join(names).encode(), np.uint8)
        numbers = table.numbers(np.cumsum([0, *map(len, names)]), characters)
        assert numbers.tolist() == [expected.setdefault(name, len(expected)) for name in names]
    assert strings_of(*table.names) == pa.array(expected, pa.large_string())


def test_files_are_read_without_the_kernels(read, monkeypatch):
    monkeypatch.setattr(text, "BLOCK_BYTES", 64)
    content = "source,target,weight\n" + "".join(f"{n % 37},n{n},{n}.5\n" for n in range(99))
    content += "n3,5,1\n"
    with_kernels = read(content)
    for module in (kernels, parser):
        monkeypatch.setattr(module, "instruction_sets", tuple)
    without = read(content)
    assert with_kernels.row_names.tolist() == without.row_names.tolist()
    assert (without.matrix.nnz, (with_kernels.matrix != without.matrix).nnz) == (100, 0)


def test_keys_are_sorted_in_pieces(monkeypatch):
    monkeypatch.setattr(entries, "_LEAST_SORTED", 10)
    monkeypatch.setattr(entries, "thread_count", lambda: 8)
    keys = np.random.default_rng(0).integers(50, size=1001).astype(np.uint64)
    expected = np.sort(keys)
    entries._sort(keys)
    np.testing.assert_array_equal(keys, expected)


@pytest.mark.parametrize("prefix", ["", "é", "https://example.org/"])
def test_names_are_sorted_as_arrow_sorts_them(prefix):
    rng = np.random.default_rng(0)
    for count in (1, 2, 3000):
        letters = (rng.choice(list("aabèé"), rng.integers(14)) for _ in range(count))
        names = list(dict.fromkeys(prefix + "".join(word) for word in letters))
        assert [names[n] for n in entries._alphabetical(pa.array(names))] == sorted(names)
