"""The forms in which embeddings are shipped, written by the libraries that own them."""

import gzip
import json
import shutil

import ml_dtypes
import numpy as np
import pandas as pd
import polars
import pyarrow as pa
import pytest
import safetensors.numpy
import zarr
from pyarrow import parquet

import gpusketch as gs
from gpusketch.io import text

from .test_read import saved
from .test_roles import X

NAMES = list("uvwxyz")
COUNTS = [70, 3, 41, 9, 500, 12]


def as_parquet(**columns):
    return saved(lambda file: parquet.write_table(pa.table(columns), file))


def as_stream(table):
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table, 4)
    return sink.getvalue().to_pybytes()


def as_json_lines(**columns):
    rows = (dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True))
    return "".join(json.dumps(row) + "\n" for row in rows)


def as_csv(**columns):
    return pd.DataFrame(columns).to_csv(index=False)


WRITERS = pytest.mark.parametrize(
    "write", [as_parquet, as_json_lines, as_csv, lambda **columns: as_stream(pa.table(columns))]
)


@WRITERS
def test_a_column_of_vectors_is_the_matrix(read, write):
    content = write(title=NAMES, n_tokens=COUNTS, embedding=X.tolist())
    with pytest.warns(UserWarning, match=r"left out column 2 \(n_tokens\), beside the vectors"):
        data = read(content)
    assert (data.matrix.tolist(), data.row_names.tolist()) == (X.tolist(), NAMES)
    assert data.col_names[-1] == "embedding_3"
    assert read(content, columns="embedding").matrix.tolist() == X.tolist()
    assert read(content, drop_columns="embedding").matrix.ravel().tolist() == COUNTS


@WRITERS
def test_fractions_are_preferred_to_token_ids(read, write):
    with pytest.warns(UserWarning, match="took the vectors in v, not tokens; columns='tokens'"):
        assert read(write(tokens=[[1, 2, 3, 4, 5]] * 6, v=X.tolist())).matrix.shape == (6, 4)


@WRITERS
def test_a_vector_of_another_length_or_none(read, write):
    vectors = X.tolist()
    with pytest.raises(ValueError, match=r"(row 5|line 6).*(has 3 values|expected 4 numbers)"):
        read(write(id=NAMES, v=[*vectors[:4], [1.5, 2, 3], vectors[5]]))
    content = write(id=NAMES, v=[vectors[0], None, *vectors[2:]])
    with pytest.raises(ValueError, match="drop_missing=True"):
        read(content)
    data = read(content, drop_missing=True)
    assert (data.row_names.tolist(), data.row_numbers.tolist()) == (list("uwxyz"), [0, 2, 3, 4, 5])
    np.testing.assert_array_equal(data.matrix, np.delete(X, 1, 0))


def test_short_vectors_and_ragged_lists_beside_plain_numbers(read):
    plain = dict(zip("abcd", X.T, strict=True))
    assert read(as_parquet(**plain, place=list(X[:, :2]))).matrix.shape == (6, 6)
    with pytest.warns(UserWarning, match=r"\(seen\), which holds no vectors of one length"):
        data = read(as_parquet(**plain, seen=[[1] * n for n in range(6)]))
    assert (data.matrix.tolist(), data.row_names) == (X.tolist(), None)


def test_the_index_of_pandas_holds_names(read):
    frame = pd.DataFrame(X, columns=list("abcd"))
    for index in (pd.Index(COUNTS, name="visit"), pd.Index(COUNTS), pd.RangeIndex(10, 22, 2)):
        data = read(saved(frame.set_axis(index).to_parquet))
        assert (data.matrix.tolist(), data.row_names.tolist()) == (X.tolist(), index.tolist())
    levels = pd.MultiIndex.from_arrays([COUNTS, X[:, 0]], names=["visit", "dose"])
    with pytest.warns(UserWarning, match=r"left out column 6 \(dose\)"):
        assert read(saved(frame.set_axis(levels).to_parquet)).matrix.shape == (6, 4)
    edges = pd.DataFrame({"a": list("xy"), "b": list("yz")}, pd.Index([7, 9], name="entry"))
    assert read(saved(edges.to_parquet)).matrix.sum() == 2


@pytest.mark.parametrize("method", ["write_ipc", "write_ipc_stream", "write_parquet"])
def test_the_types_of_polars(read, method):
    frame = polars.DataFrame(
        {
            "name": NAMES,
            "label": polars.Series(list("aabbab"), dtype=polars.Categorical),
            "v": polars.Series(X, dtype=polars.Array(polars.Float32, 4)),
        }
    )
    data = read(saved(getattr(frame, method)))
    np.testing.assert_array_equal(data.matrix, X.astype(np.float32), strict=True)
    assert (data.row_names.tolist(), data.labels.tolist()) == (NAMES, list("aabbab"))


def test_a_folder_of_parts_is_one_table(tmp_path):
    frame = pd.DataFrame(X, columns=list("abcd"))
    for number, rows in ((2, frame[:2]), (9, frame[2:4][list("dcba")]), (10, frame[4:])):
        rows.to_parquet(tmp_path / f"part.{number}.parquet", index=False)
    (tmp_path / "_SUCCESS").touch()
    (tmp_path / ".part.2.parquet").write_text("a checksum")
    assert gs.read_matrix(tmp_path).tolist() == X.tolist()
    frame[list("abc")].to_parquet(tmp_path / "part.11.parquet")
    with pytest.raises(ValueError, match=r"row 7, column 4 \(d\): the value is missing"):
        gs.read_matrix(tmp_path)
    (tmp_path / "part.11.parquet").write_bytes(saved(frame.to_parquet)[:-20])
    with pytest.raises(ValueError, match=r"part\.11\.parquet: a damaged or incomplete Parquet"):
        gs.read_matrix(tmp_path)
    (tmp_path / "_delta_log").mkdir()
    with pytest.raises(ValueError, match="Delta table keeps deleted rows"):
        gs.read_matrix(tmp_path)


def test_partitions_splits_and_other_folders(tmp_path):
    table = pa.table({"year": [2020] * 3 + [2021] * 3, "v": list(X)})
    parquet.write_to_dataset(table, tmp_path / "years", ["year"])
    data = gs.read_dataset(tmp_path / "years")
    assert (data.matrix.tolist(), data.labels.tolist()) == (X.tolist(), table["year"].to_pylist())
    for split, rows in (("train", X[:4]), ("test", X[4:])):
        (folder := tmp_path / "set" / split).mkdir(parents=True)
        (folder / "data-00000-of-00001.arrow").write_bytes(as_stream(pa.table({"v": list(rows)})))
        (folder / "cache-1f.arrow").write_bytes(as_stream(pa.table({"v": list(rows)})))
        (folder / "state.json").write_text("{}")
    with pytest.warns(UserWarning, match="joined the splits test, train; key='train'"):
        assert len(gs.read_matrix(tmp_path / "set")) == 6
    assert gs.read_matrix(tmp_path / "set", key="train").tolist() == X[:4].tolist()
    (tmp_path / "empty").mkdir()
    with pytest.raises(ValueError, match="no Zarr store, and holds neither Parquet"):
        gs.read_matrix(tmp_path / "empty")


def test_json_lines_whose_types_and_keys_change(read, monkeypatch):
    monkeypatch.setattr(text, "BLOCK_BYTES", 100)
    early = '{"id": "2020-01-31", "at": {"x": 1}, "y": 2}\n' * 20
    late = '\n{"y": 0.5, "id": "NaN", "at": {"x": 1.5}, "z": 9}\n'
    with pytest.warns(UserWarning, match="left out z, which the first rows lack"):
        data = read(early + late)
    assert (data.col_names.tolist(), data.matrix[-1].tolist()) == (["at.x", "y"], [1.5, 0.5])
    assert data.row_names[[0, -1]].tolist() == ["2020-01-31", "NaN"]
    with pytest.raises(ValueError, match=r"row 21, column 3 \(y\): the value is missing"):
        read(early + '{"id": "a", "at": {"x": 1}, "y": NaN}\n')
    with pytest.raises(ValueError, match="line 22: JSON parse error"):
        read(early + '\n{"id": "a", "y": 1,}\n' + early)


def test_json_lines_of_arrays_and_of_edges(read):
    assert read("".join(f"{row}\n" for row in X.tolist())).matrix.tolist() == X.tolist()
    data = read(as_json_lines(source=["a", "b"], target=["b", "c"], weight=[2, 3]))
    assert data.matrix.toarray().tolist() == [[0, 2, 0], [0, 0, 3], [0, 0, 0]]


@pytest.mark.parametrize("dtype", [np.float64, np.float16, np.int8, ml_dtypes.bfloat16])
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_safetensors(read, dtype, pack):
    weights = X.astype(dtype)
    content = pack(safetensors.numpy.save({"big": weights, "small": weights[:2].copy()}))
    with pytest.warns(UserWarning, match="took the largest matrix, big, not small"):
        np.testing.assert_array_equal(read(content).matrix, weights.astype(float))
    assert read(content, key="small").matrix.shape == (2, 4)
    with pytest.raises(ValueError, match="a damaged safetensors file"):
        read(pack(safetensors.numpy.save({"big": weights})[:-3]))


@pytest.mark.parametrize("version", [2, 3])
def test_zarr_arrays_and_groups(tmp_path, version):
    zarr.create_array(tmp_path / "one", data=X, chunks=(4, 3), zarr_format=version)
    group = zarr.open_group(tmp_path / "many", mode="w", zarr_format=version)
    group.create_array("deep/X", data=X)
    group.create_array("y", data=np.arange(6))
    zipped = shutil.make_archive(tmp_path / "zipped", "zip", tmp_path, "many")
    for path in (tmp_path / "one", tmp_path / "many/deep/X", tmp_path / "many", zipped):
        data = gs.read_dataset(path)
        assert data.matrix.tolist() == X.tolist()
    assert data.labels.tolist() == list(range(6))


def test_absent_chunks_of_zarr_get_a_doubt(tmp_path):
    zarr.create_array(tmp_path / "sharded", data=X, chunks=(2, 2), shards=(4, 4))
    assert gs.read_matrix(tmp_path / "sharded").tolist() == X.tolist()
    zarr.create_array(tmp_path / "plain", data=X, chunks=(2, 4))
    (tmp_path / "plain/c/1/0").unlink()
    with pytest.warns(UserWarning, match="1 of its 3 chunks are not stored"):
        gs.read_matrix(tmp_path / "plain")
