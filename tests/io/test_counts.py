"""The forms in which counts of genes are shipped."""

import gzip

import anndata
import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import gpusketch as gs
from gpusketch.io import text

from .test_formats import CELLS, COUNTS, GENES, hdf5
from .test_roles import X, lines

GRAPH = sp.csr_matrix(np.roll(np.eye(4), 1, 0) + np.roll(np.eye(4), -1, 0))
PROBES = [101, 7, 55, 12, 90, 3]
GCT = "#1.2\n6\t4\nName\tDescription\ta\tb\tc\td\n" + lines(map("{}\tna".format, PROBES), X, "\t")
GEO = (
    '!Series_title\t"A study"\n\n'
    + '!Sample_title\t"1"\t"2"\t"3"\t"4"\n' * 400
    + '!series_matrix_table_begin\n"ID_REF"\t"a"\t"b"\t"c"\t"d"\n'
    + lines(PROBES, X, "\t")
    + "!series_matrix_table_end\n"
)


@pytest.mark.parametrize(
    "content",
    [
        GCT,
        GCT.replace("#1.2\n6\t4", "#1.2\t\t\t\t\t\n6\t4\t\t\t\t"),
        "#1.3\n6\t4\t2\t1\nid\tlength\tsymbol\ta\tb\tc\td\ndose\t0\t0\t1\t2\t3\t4\n"
        + lines(map("{}\t2.5\tx".format, PROBES), X, "\t"),
        GEO,
    ],
    ids=["1.2", "1.2 from a spreadsheet", "1.3", "GEO"],
)
def test_expression_tables_without_their_notes(read, monkeypatch, content):
    monkeypatch.setattr(text, "BLOCK_BYTES", 50)
    data = read(gzip.compress(content.encode()))
    assert (data.matrix.tolist(), data.labels) == (X.tolist(), None)
    assert (data.row_names.tolist(), data.col_names.tolist()) == (PROBES, list("abcd"))


def test_incomplete_expression_tables(read):
    for content, message in [
        (GCT.replace("6\t4", "7\t4"), "declares 7 rows, but there are 6"),
        (GCT.replace("6\t4", "6\t5"), "declares 5 samples, but there are 4"),
        (GEO.replace(lines(PROBES, X, "\t"), ""), "no values.*supplementary files"),
        (GEO.replace("2.83", "null"), r"line 405, column 4 \(c\).*drop_missing"),
    ]:
        with pytest.raises(ValueError, match=message):
            read(content)
    with pytest.warns(UserWarning, match="table_end is missing"):
        read(GEO.rpartition("!")[0])


def test_loom_and_gctx_have_named_samples_as_rows(read, monkeypatch):
    monkeypatch.setattr("gpusketch.io.formats.hdf5._SLAB_ENTRIES", 9)
    by_gene = COUNTS.T.toarray()
    loom = {"matrix": by_gene, "layers/spliced": 2 * by_gene, "row_attrs/Gene": GENES}
    loom = hdf5(loom | {"col_attrs/CellID": CELLS, "col_attrs/Type": list("TTBB")})
    gctx = hdf5({"0/DATA/0/matrix": by_gene.T, "0/META/COL/id": CELLS, "0/META/ROW/id": GENES})
    for data in (read(loom), read(gctx)):
        assert sp.csr_array(data.matrix).toarray().tolist() == by_gene.T.tolist()
        assert (data.row_names.tolist(), data.col_names.tolist()) == (CELLS, GENES)
    data = read(loom, key="layers/spliced", label_column="Type")
    assert (data.matrix.sum(), data.labels.tolist()) == (2 * COUNTS.sum(), list("TTBB"))


def write_before_version_0_7(path):
    """Tables are structured arrays, categories and graphs lie in uns, and raw has dotted names."""

    def table(**columns):
        arrays = [np.asarray(column) for column in columns.values()]
        kinds = [(name, a.dtype, a.shape[1:]) for name, a in zip(columns, arrays, strict=True)]
        return np.array(list(zip(*arrays, strict=True)), kinds)

    with h5py.File(path, "w") as file:
        for name, matrix in (("X", COUNTS), ("raw.X", 2 * COUNTS), (_OLD_GRAPH, GRAPH)):
            group = file.create_group(name)
            group.update({part: getattr(matrix, part) for part in ("data", "indices", "indptr")})
            group.attrs.update(h5sparse_format="csr", h5sparse_shape=matrix.shape)
        file["obs"] = table(index=np.bytes_(CELLS), type=np.int8([1, 1, 0, 0]))
        file["var"] = file["raw.var"] = table(index=np.bytes_(GENES))
        file["obsm"] = table(X_pca=X[:4, :2])
        file["uns/type_categories"] = np.bytes_(["B", "T"])


_OLD_GRAPH = "uns/neighbors/connectivities"


@pytest.mark.parametrize("form", ["old", "h5ad", "zarr"])
@pytest.mark.filterwarnings("ignore:.*[zZ]arr")
def test_every_matrix_of_anndata(tmp_path, form):
    path = tmp_path / "cells"
    cells = pd.DataFrame({"type": pd.Categorical(list("TTBB"))}, CELLS)
    genes = pd.DataFrame(index=GENES)
    made = anndata.AnnData(COUNTS, cells, genes, obsm={"X_pca": X[:4, :2]})
    made.raw = anndata.AnnData(2 * COUNTS, cells, genes)
    made.obsp["connectivities"] = made.obsp["distances"] = GRAPH
    {"old": write_before_version_0_7, "h5ad": made.write_h5ad, "zarr": made.write_zarr}[form](path)
    for key, matrix, columns in [
        (None, COUNTS, GENES),
        ("raw/X", 2 * COUNTS, GENES),
        ("obsm/X_pca", X[:4, :2], None),
        ("obsp/connectivities", GRAPH, CELLS),
    ]:
        data = gs.read_dataset(path, key=key, label_column="type")
        assert not (sp.csr_array(data.matrix) != sp.csr_array(matrix)).nnz
        assert (data.row_names.tolist(), data.labels.tolist()) == (CELLS, list("TTBB"))
        assert columns == (None if data.col_names is None else data.col_names.tolist())
    if form != "old":
        with pytest.warns(UserWarning, match="largest between the least similar"):
            gs.read_dataset(path, key="obsp/distances")
