"""Random matrices come back from every dialect, and damaged files get a clear error."""

import gzip
import re
import warnings
from contextlib import contextmanager
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse as sp
from sklearn.datasets import dump_svmlight_file

from gpusketch.io import text

from ..checks import dense
from .test_formats import BINARY
from .test_read import saved


def pick(rng, *choices):
    return choices[rng.integers(len(choices))]


def graph(rng):
    """Symmetric, with no empty row and no loop."""
    n = rng.integers(4, 40)
    upper = np.triu(rng.integers(1, 99, (n, n)) * (rng.random((n, n)) < 0.3), 2) + 7 * np.eye(
        n, k=1
    )
    return upper + upper.T


def table(rng):
    shape = pick(rng, (5, 4), (40, 6), (400, 4), (5, 600))
    values = rng.standard_normal(shape) * 10.0 ** rng.integers(-9, 7, shape[1])
    delimiter, name = pick(rng, *",;\t| "), pick(rng, "r{}", "r, {}", 'é"{}', "r\n{}")
    name = "r{}" if delimiter in "| " else name
    frame = pd.DataFrame(values, map(name.format, range(shape[0]))).add_prefix("c")
    header, named = pick(rng, True, False), pick(rng, True, False)
    content = frame.to_csv(
        sep=delimiter,
        header=header,
        index=named,
        index_label="name",
        quoting=pick(rng, 0, 0, 1, 2) if delimiter != ";" else 0,
        decimal="," if delimiter == ";" else ".",
    )
    return content, values, {}


def edges(rng):
    A, delimiter, undirected = graph(rng), pick(rng, *",;\t ", "  ", ", "), pick(rng, True, False)
    name = pick(rng, "{}".format, "{}.0".format, "n{:03}".format, lambda node: str(node * 10**11))
    entries = rng.permutation(np.argwhere(np.triu(A) if undirected else A))
    lines = [delimiter.join([name(i), name(j), str(A[i, j])]) + "\n" for i, j in entries.tolist()]
    header = pick(rng, "# edges\n", delimiter.join(["source", "target", "weight"]) + "\n")
    return header + "".join(lines + lines[:2]), A, {"undirected": undirected}


def market(rng):
    A, symmetry = graph(rng), pick(rng, "general", "symmetric", "skew-symmetric")
    A = {"general": A[1:] / 7, "symmetric": A.astype(int)}.get(symmetry, np.tril(A) - np.triu(A))
    stored = pick(rng, A, sp.coo_array(A))
    return saved(scipy.io.mmwrite, stored, symmetry=symmetry).decode(), A, {}


def libsvm(rng):
    A = graph(rng)
    content = saved(
        lambda file: dump_svmlight_file(A, A[0], file, zero_based=pick(rng, True, False))
    )
    return content.decode(), A, {}


def metis(rng):
    A = graph(rng)
    rows = (" ".join(f"{j + 1} {row[j]:.0f}" for j in np.flatnonzero(row)) + "\n" for row in A)
    return f"{len(A)} {np.count_nonzero(A) // 2} 1\n" + "".join(rows), A, {}


def triples(rng):
    A = graph(rng)
    n, count = len(A), np.count_nonzero(A)
    header, mark = pick(
        rng,
        (f"p sp {n} {count}\n", "a "),
        (f"*Vertices {n}\n*Arcs\n", ""),
        (f"{n}\n{n}\n{count}\n", ""),
    )
    return header + "".join(f"{mark}{i + 1} {j + 1} {A[i, j]}\n" for i, j in np.argwhere(A)), A, {}


WRITERS = pytest.mark.parametrize("write", [table, edges, market, libsvm, metis, triples])


@contextmanager
def stored(rng):
    """Gives a function from text to a file's bytes, which are then read in blocks of any size."""

    def encode(content):
        content = content.replace("\n", pick(rng, "\n", "\r\n", "\r"))
        content = content.encode(pick(rng, "utf-8", "utf-8-sig", "utf-16"))
        return pick(rng, bytes, gzip.compress)(content)

    with mock.patch.object(text, "BLOCK_BYTES", pick(rng, 257, 1001, 1 << 20)):
        yield encode


@WRITERS
def test_every_dialect_round_trips(read, write):
    for seed in range(40):
        content, expected, options = write(rng := np.random.default_rng(seed))
        with stored(rng) as encode:
            found = dense(read(encode(content), **options).matrix)
        np.testing.assert_array_equal(found, expected, f"seed {seed}")


@WRITERS
def test_a_damaged_number_is_refused_with_its_line(read, write):
    for seed in range(25):
        content, _, options = write(rng := np.random.default_rng(seed))
        lines = content.split("\n")
        line = pick(
            rng,
            *(n for n in range(len(lines) - 3, len(lines) - 1) if re.search(r"\d\"?$", lines[n])),
        )
        lines[line] = re.sub(
            r'(?="?$)', pick(rng, "x", "..", "e", "-3-", "\1"), lines[line], count=1
        )
        options |= {"format": "metis"} if write is metis else {}
        with (
            stored(rng) as encode,
            pytest.raises(ValueError, match=r"DATA.CSV: line \d+, column") as error,
        ):
            read(encode("\n".join(lines)), **options)
        # A row with a quoted break is known by its first line.
        assert int(re.search(r"line (\d+)", str(error.value))[1]) in (
            line + 1,
            line + (write is not table),
        ), seed


@pytest.mark.parametrize("kind", [*BINARY, table, edges, market, libsvm, metis, triples])
def test_any_damage_gives_a_matrix_or_an_error_that_names_the_file(read, kind):
    refused = 0
    for seed in range(20):
        rng, name = np.random.default_rng(seed), kind if kind in BINARY else "a.txt"
        content = bytearray(BINARY.get(kind) or kind(rng)[0].encode())
        at = rng.integers(len(content) if seed % 2 else min(len(content), 60))
        content[at : at + pick(rng, 0, 1, 9, len(content))] = rng.bytes(pick(rng, 0, 1, 3))
        try:
            with warnings.catch_warnings(action="ignore"):
                read(content, name)
        except ValueError as error:
            assert name in str(error)  # noqa: PT017
            refused += 1
        except MemoryError as error:
            assert "needs at least" in str(error)  # noqa: PT017
    assert refused
