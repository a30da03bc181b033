"""`read_matrix` beside pandas followed by a conversion to CSR, and its peak memory."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pytest
import scipy.sparse as sp

import gpusketch as gs

from .memory import peak_growth


def write(path, header, columns, delimiter):
    options = pa.csv.WriteOptions(include_header=False, delimiter=delimiter, quoting_style="none")
    with path.open("wb") as file:
        file.write(header.encode())
        pa.csv.write_csv(
            pa.table({str(c): column for c, column in enumerate(columns)}), file, options
        )


def random_ends(count):
    """Distinct edges in random order, ten for each node."""
    nodes, rng = count // 10, np.random.default_rng(0)
    return nodes, *np.divmod(rng.choice(nodes**2, count, replace=False), nodes)


def integer_edges(path, count=10**7):
    write(path, "# edges\n", random_ends(count)[1:], "\t")

    def peer(engine):
        edges = pd.read_csv(path, sep="\t", skiprows=1, header=None, engine=engine)
        return sp.csr_array((np.ones(len(edges), np.float32), (edges[0], edges[1])))

    return peer


def named_edges(path, count=10**6):
    nodes, *ends = random_ends(count)
    names = pa.array([f"user_{node:x}" for node in range(nodes)])
    write(path, "source,target\n", map(names.take, ends), ",")

    def peer(engine):
        edges = pd.read_csv(path, engine=engine)
        codes, found = pd.factorize(pd.concat([edges["source"], edges["target"]]))
        return sp.csr_array((np.ones(count, np.float32), np.split(codes, 2)), (len(found),) * 2)

    return peer


def matrix_market(path, count=10**7):
    n, rows, columns = random_ends(count)
    values = np.random.default_rng(1).standard_normal(count).round(6)
    header = f"%%MatrixMarket matrix coordinate real general\n{n} {n} {count}\n"
    write(path, header, (rows + 1, columns + 1, values), " ")

    def peer(engine):
        entries = pd.read_csv(path, sep=" ", skiprows=2, header=None, engine=engine)
        return sp.csr_array((entries[2], (entries[0] - 1, entries[1] - 1)), (n, n))

    return peer


def table(path, count=200_000):
    values = np.random.default_rng(0).standard_normal((50, count)).round(6)
    write(path, ",".join(f"x{c}" for c in range(50)) + "\n", values, ",")
    return lambda engine: pd.read_csv(path, engine=engine).to_numpy()


def result_bytes(data):
    matrix = data.matrix
    parts = [matrix.data, matrix.indices, matrix.indptr] if sp.issparse(matrix) else [matrix]
    names = (
        0
        if data.row_names is None
        else pd.Series(data.row_names, dtype=data.row_names.dtype).memory_usage(False, True)
    )
    return sum(part.nbytes for part in parts) + names


@pytest.mark.parametrize("make", [integer_edges, named_edges, matrix_market, table])
def test_read(contest, report, tmp_path, make):
    peer = make(path := tmp_path / "data.txt")
    peers = {"pandas": lambda: peer("c"), "pandas with pyarrow": lambda: peer("pyarrow")}
    data = contest.run(lambda: gs.read_dataset(path), peers, floor=None if make is table else 1.5)
    contest.quality("equal sum", met=np.isclose(data.matrix.sum(), peer("pyarrow").sum()))
    pa.default_memory_pool().release_unused()
    beyond = (peak_growth(lambda: gs.read_dataset(path)) - result_bytes(data)) / path.stat().st_size
    report(f"reading {make.__name__}: peaks at the result plus {beyond:.2f} times the file")
    size = path.stat().st_size
    path.unlink()
    # Arrow's allocator holds up to this much whatever the file, which shows beside a small one.
    assert beyond - (32 << 20) / size <= 2
