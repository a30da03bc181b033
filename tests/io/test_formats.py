"""Binary formats, archives and single-cell files, written by the libraries that own them."""

import gzip
import io
import pickle
import sys
import tarfile
import zipfile

import anndata
import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse as sp

import gpusketch as gs

from ..checks import dense
from .test_read import saved

X = np.arange(24.0).reshape(6, 4) ** 1.5
FRAME = pd.DataFrame(X, list("uvwxyz"), list("abcd"))
COUNTS = sp.csr_array(np.arange(12).reshape(4, 3) % 5)
CELLS, GENES = ["AAC-1", "AAG-1", "ACT-1", "AGT-1"], ["CD4", "SEPT2", "ab1"]
TYPES = ["Gene Expression", "Gene Expression", "Antibody Capture"]


def hdf5(arrays, attributes=(), start=b""):
    with h5py.File(buffer := io.BytesIO(), "w", userblock_size=512 * bool(start)) as file:
        file.update(arrays)
        for name, key, value in attributes:
            file[name].attrs[key] = value
    return start + buffer.getvalue()[len(start) :]


def vectors(values):
    return b"".join(np.int32(len(row)).tobytes() + row.tobytes() for row in values)


SPARSE = sp.csc_array(X)
BINARY = {
    "a.parquet": saved(FRAME.to_parquet),
    "embeddings.parquet": saved(
        pd.DataFrame({"text": list("uvwxyz"), "vector": list(X)}).to_parquet
    ),
    "a.feather": saved(FRAME.reset_index().to_feather),
    "a.xlsx": saved(FRAME.to_excel, startrow=2),
    "a.h5": hdf5({"group/X": X, "note": "text"}),
    "dense.mat": hdf5({"X": X.T}, start=b"MATLAB 7.3"),
    "sparse.mat": hdf5(
        {"A/data": SPARSE.data, "A/ir": SPARSE.indices, "A/jc": SPARSE.indptr},
        [("A", "MATLAB_sparse", 6)],
        b"MATLAB 7.3",
    ),
    "a.fvecs": vectors(X.astype("<f4")),
    "a.fvecs.gz": gzip.compress(vectors(X.astype("<f4"))),
    "a.npy": saved(np.save, X),
    "a.npz": saved(sp.save_npz, SPARSE),
}


@pytest.mark.parametrize("name", BINARY)
def test_binary_formats(read, name):
    data = read(BINARY[name], name)
    np.testing.assert_allclose(dense(data.matrix), X, rtol=1e-7)
    if data.kind == "table":
        assert data.row_names.tolist() == list("uvwxyz")


def test_options_apply_to_binary_files(read):
    holed = X.copy()
    holed[1, 2] = np.nan
    data = read(saved(np.save, holed), columns="2-3", drop_missing=True, transpose=True)
    np.testing.assert_array_equal(data.matrix, np.delete(X, 1, 0)[:, 1:3].T)
    assert data.col_names.tolist() == [0, 2, 3, 4, 5]
    content = saved(pd.DataFrame(holed, columns=list("abcd")).to_parquet)
    with pytest.raises(ValueError, match=r"row 2, column 3 \(c\): .*drop_missing=True"):
        read(content)
    np.testing.assert_array_equal(read(content, drop_missing=True).matrix, np.delete(X, 1, 0))
    ratings = pd.DataFrame({"user": ["b", "a"], "item": ["a", "c"], "rating": [3, 5]})
    assert read(saved(ratings.to_parquet)).matrix.toarray().tolist() == [[0, 5], [3, 0]]


def test_archives_of_several_files(read):
    members = {"set/README": b"words", "set/out.ring": b"% sym unweighted\n1 2\n"}
    with tarfile.open(fileobj=(tape := io.BytesIO()), mode="w:bz2") as archive:
        for name, content in members.items():
            archive.addfile(_sized(tarfile.TarInfo(name), content), io.BytesIO(content))
    assert read(tape.getvalue()).matrix.nnz == 2
    with zipfile.ZipFile(zipped := io.BytesIO(), "w") as archive:
        for name, content in (members | {"set/X.npy": BINARY["a.npy"]}).items():
            archive.writestr(name, content)
    with pytest.raises(ValueError, match=r"2 files: set/out.ring, set/X.npy; key='NAME'"):
        read(zipped.getvalue())
    np.testing.assert_array_equal(read(zipped.getvalue(), key="X.npy").matrix, X)


def _sized(member, content):
    member.size = len(content)
    return member


@pytest.mark.parametrize("form", ["folder", "h5", "old h5", "h5ad"])
def test_single_cell_files_have_named_cells_as_rows(tmp_path, form):
    path = tmp_path / "counts"
    parts = {"data": COUNTS.data, "indices": COUNTS.indices, "indptr": COUNTS.indptr}
    parts |= {"shape": [3, 4], "barcodes": CELLS}
    if form == "folder":
        path.mkdir()
        (path / "GSM1_matrix.mtx.gz").write_bytes(gzip.compress(saved(scipy.io.mmwrite, COUNTS.T)))
        (path / "GSM1_barcodes.tsv").write_text("\n".join(CELLS))
        features = (f"ENSG{n}\t{GENES[n]}\t{TYPES[n]}\n" for n in range(3))
        (path / "GSM1_features.tsv").write_text("".join(features))
    elif form == "h5ad":
        cells = pd.DataFrame({"type": pd.Categorical(list("TTBB"))}, CELLS)
        anndata.AnnData(
            COUNTS, cells, pd.DataFrame(index=GENES), layers={"twice": 2 * COUNTS}
        ).write_h5ad(path)
        data = gs.read_dataset(path, key="layers/twice", label_column="type")
        assert (data.matrix.sum(), data.labels.tolist()) == (2 * COUNTS.sum(), list("TTBB"))
    else:
        parts |= (
            {"features/name": GENES, "features/feature_type": TYPES}
            if form == "h5"
            else {"gene_names": GENES}
        )
        path.write_bytes(hdf5({f"matrix/{name}": part for name, part in parts.items()}))
    if form in ("folder", "h5"):
        assert gs.read_dataset(path, key=TYPES[0]).col_names.tolist() == GENES[:2]
        with pytest.warns(UserWarning, match="key='Gene Expression' keeps one"):
            data = gs.read_dataset(path)
    else:
        data = gs.read_dataset(path)
    np.testing.assert_array_equal(data.matrix.toarray(), COUNTS.toarray())
    assert (data.row_names.tolist(), data.col_names.tolist()) == (CELLS, GENES)


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (pickle.dumps(X), "a Python pickle"),
        (gzip.compress(b"X\n\0\0\0\3"), "R's .rds"),
        (b"\xd0\xcf\x11\xe0", "Excel .xls"),
        ('<?xml version="1.0"?>\n<graphml>', "GraphML"),
        ("graph [\n node [", "GML"),
        ("<!DOCTYPE html>", "a web page"),
        ('[{"a": 1}]', "JSON"),
        ("% iris\n@RELATION iris\n", "ARFF"),
    ],
)
def test_unsupported_formats_are_named(read, content, name):
    with pytest.raises(ValueError, match=f"{name}.*not supported"):
        read(content)


@pytest.mark.parametrize(("library", "name"), [("h5py", "a.h5"), ("openpyxl", "a.xlsx")])
def test_a_missing_library_is_named(read, monkeypatch, library, name):
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(ImportError, match=rf"needs {library}; .*\[io\]"):
        read(BINARY[name])
