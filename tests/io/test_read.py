"""Files as people save them give the clean file's matrix, or an error that says where."""

import bz2
import gzip
import io
import lzma
import zipfile

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse as sp

import gpusketch as gs
from gpusketch.io import text as text_module
from gpusketch.io.writing import write_table

from ..checks import assert_close, dense, random_sparse
from ..datasets import data_file

TABLE = (
    "name,height,mass,age,species\nZoë,1.5,-20.25,3,cat\nAl,2.5,1e-3,4,dog\nJosé,0.5,7.75,5,cat\n"
)
VALUES = [[1.5, -20.25, 3], [2.5, 1e-3, 4], [0.5, 7.75, 5]]
EUROPEAN = TABLE.replace(",", ";").replace(".", ",")


def saved(save, *arguments, **options):
    buffer = io.BytesIO()
    save(buffer, *arguments, **options)
    return buffer.getvalue()


def zipped(buffer, text):
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr("data.csv", text)


@pytest.mark.parametrize(
    "content",
    [
        *(TABLE.encode(code) for code in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        *(codec.compress(TABLE.encode()) for codec in (gzip, bz2, lzma)),
        saved(zipped, TABLE),
        *(TABLE.replace("\n", end) for end in ("\r\n", "\r", "\n\n", ",\n", "\n,,,,\n")),
        *(TABLE.replace(",", delimiter) for delimiter in ("\t", ";", "|", ", ", "  ")),
        EUROPEAN,
        "sep=;\n" + EUROPEAN,
        EUROPEAN.replace(";", "\t"),
        "".join('"' + line.replace(";", '","') + '"\n' for line in EUROPEAN.splitlines()),
        "Animals, 2026\n\n" + TABLE,
        "Animals,,,,\n" + TABLE,
        "# exported\n" + TABLE + "# end\n",
        TABLE.removeprefix("name"),
        TABLE.removeprefix("name,"),
        TABLE.rstrip(),
    ],
    ids=lambda content: None,
)
def test_a_table_however_it_is_saved(read, content):
    data = read(content)
    np.testing.assert_array_equal(data.matrix, VALUES)
    assert data.row_names.tolist() == ["Zoë", "Al", "José"]
    assert data.col_names.tolist() == ["height", "mass", "age"]
    assert data.labels.tolist() == ["cat", "dog", "cat"]


def test_guesses_are_stated_and_options_settle_them(read):
    with pytest.warns(UserWarning, match="Windows-1252; encoding="):
        assert read(TABLE.encode("cp1252")).row_names[0] == "Zoë"
    assert (
        read(TABLE.replace("Zoë", "Żoë").encode("cp1250"), encoding="cp1250").row_names[0] == "Żoë"
    )
    counted = "".join(f"{n},0.5,{n * n}.5,1\n" for n in range(1, 7))
    with pytest.warns(UserWarning, match="counts the rows; id_column=1"):
        assert read(counted).matrix.shape == (6, 4)
    data = read(counted, id_column=1, label_column=4)
    assert (data.matrix.shape, data.row_names[-1], data.labels[0]) == ((6, 2), 6, 1)
    assert read("id,a,b,label\n" + counted).matrix.shape == (6, 2)
    assert read("id,a,b,label\n" + counted, label_column="none").matrix.shape == (6, 3)
    with pytest.warns(UserWarning, match="for a header; header=False"):
        np.testing.assert_array_equal(read(pd.DataFrame(VALUES).to_csv(index=False)).matrix, VALUES)
    np.testing.assert_array_equal(read(pd.DataFrame(VALUES).to_csv()).matrix, VALUES)
    np.testing.assert_array_equal(read(TABLE.partition("\n")[2]).matrix, VALUES)


def test_integer_columns_are_ambiguous_until_something_says(read):
    pairs = "1,2\n2,30\n1,30\n"
    with pytest.raises(ValueError, match="say format='edges' or format='table'"):
        read(pairs)
    assert read(pairs, format="table").matrix.shape == (3, 2)
    for data in (
        read(pairs, format="edges"),
        read("source,target\n" + pairs),
        read("# 3 nodes\n" + pairs),
    ):
        assert (data.kind, data.row_names.tolist()) == ("directed edge list", [1, 2, 30])
        np.testing.assert_array_equal(data.matrix.toarray(), np.triu(np.ones((3, 3)), 1))


def test_a_total_row_a_quoted_break_and_reordered_ends(read):
    with pytest.warns(UserWarning, match="left out line 5, a summary"):
        np.testing.assert_array_equal(read(TABLE + "Total,4.5,-12.499,12,\n").matrix, VALUES)
    data = read(TABLE.replace("Al", '"Al\nB"'))
    assert (data.matrix.tolist(), data.row_names[1]) == (VALUES, "Al B")
    # The second "é" is an e with a combining accent.
    data = read("weight,target,source\n2.5,é,a\n3.5,a,e\u0301\n")
    assert data.matrix.toarray().tolist() == [[0, 2.5], [3.5, 0]]
    for header in ("", "source,target,weight\n"):
        with pytest.raises(ValueError, match=r"column 3.*DIV"):
            read(header + "a,b,#DIV/0!\nb,c,1.5\nc,a,2.5\na,c,1.5\n")


def test_numbered_nodes_that_went_through_floats_or_a_spreadsheet(read):
    content = saved(np.savetxt, [[1, 2], [2, 30]], header="edges")
    assert read(content).row_names.tolist() == [1, 2, 30]
    with pytest.raises(ValueError, match="line 1, column 1: a node has no name"):
        read("\t2\n2\t3\n3\t1\n", format="edges")
    with pytest.warns(UserWarning, match="line 1, column 1: took '#N/A' for a name"):
        read("#N/A,2\n2,3\n3,1\n", format="edges")


def test_edge_lists(read):
    text = 'from,to,weight\n#go,007,2\n7,"b, c",0.5\n#go,#go,3\n007,#go,2\n'
    data = read(text, undirected=True)
    assert data.row_names.tolist() == ["#go", "007", "7", "b, c"]
    np.testing.assert_array_equal(
        data.matrix.toarray(), [[3, 2, 0, 0], [2, 0, 0, 0], [0, 0, 0, 0.5], [0, 0, 0.5, 0]]
    )
    assert read(text, undirected=True, sum_repeats=True).matrix[0, 1] == 4
    data = read(text, bipartite=True)
    assert (data.row_names.tolist(), data.col_names.tolist()) == (
        ["#go", "007", "7"],
        ["#go", "007", "b, c"],
    )
    assert read("source target\n007 7\n7 8\n").matrix.shape == (3, 3)


MTX = "%%MatrixMarket matrix coordinate real general\n"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (TABLE.replace("1e-3", "1e-x"), r"line 3, column 3 \(mass\): .*'1e-x'"),
        (TABLE.replace("1e-3", ""), "line 3, column 3"),
        (TABLE.replace("1e-3", "NaN"), "line 3, column 3"),
        (TABLE.replace(",4,", ",4,9,"), "line 3, column 6: expected 5 cells; got 6"),
        (TABLE.replace(",4,", ","), "line 3, column 5: expected 5 cells; got 4"),
        ("1.5,x,3.5,4\n" + "1.5,2,3.5,4\n" * 3, "line 1, column 2"),
        ("1.5,2\n" + "1.5,2,3.5,4\n" * 3, "line 1, column 3"),
        ('a,b\n"1,234.5",1.5\n"2,000.5",2.5\n', "line 2, column 1"),
        ("a,b\n$3,1.5\n$4,2.5\n", "line 2, column 1"),
        ("a\tb\n1,234\t1\n2,000\t2\n", "decimal comma or a thousands separator"),
        ("from to weight\n1 2 0.5\n1 2 0.7\n", "line 3 repeats an edge"),
        (MTX + "2 2 1\n1 1 1,5\n", "line 3, column 3"),
        (MTX + "2 2 2\n1 1 1.5\n", "declares 2 entries, but there are 1"),
        (MTX + "2 2 1\n3 1 1.5\n", "line 3, column 1: expected an integer from 1 to 2"),
        ("1 1:0.5 2:1\n2 1:0.5 2:x\n", "line 2, column 3"),
        ("", "no data"),
        (b"\x1f\x8b\x08", "ended before"),
        (b"\0\1\2\0\0", "not text"),
        (b"MATLAB 7.3 MAT-file", "a damaged MATLAB 7.3 file"),
        (saved(np.save, np.ones((9, 9)))[:-8], "8 bytes short"),
        (saved(np.save, np.array([[{}]])), "only pickle"),
    ],
)
def test_bad_files_are_refused_with_the_place(read, content, message):
    with pytest.raises(ValueError, match=f"DATA.CSV: .*{message}"):
        read(content)


def test_absurd_sizes_are_refused_with_the_estimate(read):
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**8, 10**7)}
    for content in (
        MTX + f"{10**13} 2 1\n1 1 1\n",
        MTX + f"2 2 {10**13}\n",
        saved(np.lib.format.write_array_header_1_0, header),
    ):
        with pytest.raises(MemoryError, match=r"needs at least [\d,.]+ GB"):
            read(content)
    wide = sp.csr_array(([1.0] * 9, ([*range(9)], [10**12 - 1] * 9)))
    for job in (
        gs.randomized_svd,
        gs.sampled_svd,
        gs.clustered_svd,
        gs.random_projection,
        lambda A, k: gs.KMeans(k).fit(A),
    ):
        with pytest.raises(MemoryError, match=r"needs at least [\d,.]+ GB"):
            job(wide, 2)


def test_binary_formats(read):
    A = random_sparse(9, 7, 0.4)
    for content in (
        saved(np.save, A.toarray().astype(">f8", "F")),
        gzip.compress(saved(np.save, A.toarray())),
        saved(np.savez, X=A.toarray(), y=np.arange(9)),
        saved(sp.save_npz, A.tocsc()),
        saved(scipy.io.savemat, {"X": A}),
        saved(scipy.io.mmwrite, A),
        saved(scipy.io.savemat, {"Problem": {"A": A, "name": "x", "b": np.ones((20, 20))}}),
    ):
        assert_close(dense(read(content).matrix), A.toarray(), 1e-15)
    several = saved(np.savez, small=np.eye(2), large=np.eye(3))
    with pytest.warns(UserWarning, match="key='small'"):
        assert read(several).matrix.shape == (3, 3)
    assert read(several, key="small").matrix.shape == (2, 2)
    data = read("+1 1:0.5 3:2\n-1 2:1\n")
    assert (data.matrix.toarray().tolist(), data.labels.tolist()) == (
        [[0.5, 0, 2], [0, 1, 0]],
        [1, -1],
    )


def test_every_public_file_loads():
    shapes = {
        "graphs/karate.mtx.gz": (34, 34),
        "graphs/ca-CondMat.txt.gz": (23133, 23133),
        "graphs/wiki-Vote.txt.gz": (7115, 7115),
        "graphs/musae_facebook_edges.csv.gz": (22470, 22470),
        "points/satimage.scale.gz": (4435, 36),
        "points/segment.scale.gz": (2310, 19),
        "points/vehicle.scale.gz": (846, 18),
        "points/vowel.scale.gz": (528, 10),
        "matrices/TDT2.mat": (9394, 36771),
        "matrices/NotreDame_actors.mat": (392400, 127823),
    }
    assert {name: gs.read_matrix(data_file(name)).shape for name in shapes} == shapes
    assert gs.read_dataset(data_file("points/usps.npz"), key="X_test").labels.shape == (2007,)
    markets = list(data_file("mtx").glob("*.gz"))
    assert len(markets) == 15
    for path in markets:
        np.testing.assert_array_equal(dense(gs.read_matrix(path)), dense(scipy.io.mmread(path)))


def test_names_stay_text_in_a_spreadsheet_and_come_back(tmp_path):
    fragile = [
        "=1+1",
        "@cmd",
        "+x",
        "-x",
        "007",
        "1e5",
        "SEPT2",
        "1/2",
        "1234567890123456789",
        "'=a",
        "TRUE",
    ]
    names = [*fragile, "plain", "Zoë, A", "42", "-7", "'tis"]
    write_table(tmp_path / "out.csv", ["name", "x"], [names, [-0.5] * len(names)])
    written = pd.read_csv(tmp_path / "out.csv", dtype=str)["name"].tolist()
    assert written == [f"'{name}" if name in fragile else name for name in names]
    assert gs.read_dataset(tmp_path / "out.csv", id_column="name").row_names.tolist() == names


@pytest.mark.parametrize("kind", ["general", "symmetric", "skew-symmetric", "edges"])
def test_streamed_files(tmp_path, monkeypatch, kind):
    monkeypatch.setattr(text_module, "BLOCK_BYTES", 300)
    A, path = random_sparse(20, 20, 0.3), tmp_path / "A.gz"
    A = {"general": A[:, :15], "skew-symmetric": A - A.T}.get(kind, A + A.T)
    lower = sp.tril(A)
    edges = "# a graph\nfrom,to,weight\n" + "".join(
        f"{i},{j},{a}\r\n" for i, j, a in zip(*lower.coords, lower.data, strict=True)
    )
    path.write_bytes(
        gzip.compress(
            edges.encode("utf-16") if kind == "edges" else saved(scipy.io.mmwrite, A, symmetry=kind)
        )
    )
    U, s, Vt = gs.sampled_svd(
        gs.stream_matrix(path, undirected=kind == "edges"),
        min(A.shape),
        n_samples=5000,
        passes=3,
        random_state=0,
    )
    assert_close(U * s @ Vt, A.toarray(), 1e-12)


def test_bad_streams(tmp_path):
    path = tmp_path / "A.txt"
    for text, message in [
        ("1 2\n3 4\na 5\n", "line 3, column 1: .*streaming needs"),
        (MTX + "2 2 2\n1 1 1.5\n", "declares 2 entries"),
    ]:
        path.write_text(text)
        with pytest.raises(ValueError, match=message):
            gs.sampled_svd(gs.stream_matrix(path), 1)


def test_header_is_not_a_line_number(tmp_path):
    (tmp_path / "table.csv").write_text("a,b\n1.5,2\n3,4\n5,6\n")
    with pytest.raises(ValueError, match="not a line's number"):
        gs.read_dataset(tmp_path / "table.csv", header=2)
