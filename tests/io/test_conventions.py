"""What a text file declares is believed; what it leaves open gets a note or a question."""

import numpy as np
import pytest

from gpusketch.io import dialect, text

from ..checks import dense

RATINGS = [(1, 1, 2.0), (1, 3, 4.0), (2, 1, 3.0), (3, 3, 5.0), (4, 6, 1.0)]
RATED = [[2, 4, 0], [3, 0, 0], [0, 5, 0], [0, 0, 1]]
RING = np.roll(np.eye(4), 1, axis=1)


def ratings(delimiter):
    return "".join(
        delimiter.join(map(str, (*row, 960000000 + n))) + "\n" for n, row in enumerate(RATINGS)
    )


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("userId,movieId,rating,timestamp\n" + ratings(","), {}),
        ("customer_id;product_id;score;date\n" + ratings(";"), {"format": "edges"}),
        (ratings("::"), {}),
        (ratings("::"), {"delimiter": "::"}),
        (ratings("\t"), {"bipartite": True}),
        ("% bip weighted\n% 5 4 6\n" + ratings(" "), {"columns": "1,2", "weight_column": 3}),
    ],
)
def test_users_and_films_stay_apart(read, content, options):
    data = read(content, **options)
    matrix = data.matrix.toarray()
    assert (data.kind, matrix[:, matrix.any(axis=0)].tolist()) == (
        "bipartite, weighted edge list",
        RATED,
    )


@pytest.mark.parametrize("header", ["", "student_id\tcourse_id\tgrade\tyear\n"])
def test_pairs_of_ids_are_a_question(read, header):
    with pytest.raises(ValueError, match=r"bipartite=True if .* format='edges' if"):
        read(header + ratings("\t") + "4\t1\t2\t960000009\n")


def test_time_stamps_are_no_weights(read):
    content = "".join(f"{n} {(n + 1) % 4} {1082000000 + n}\n" for n in range(4))
    with pytest.warns(UserWarning, match="time stamps, so each edge weighs 1; weight_column=3"):
        np.testing.assert_array_equal(read(content, format="edges").matrix.toarray(), RING)
    assert read(content, weight_column=3).matrix[1, 2] == 1082000001
    assert read("from,to,weight\n1,2,5\n", weight_column="none").matrix.sum() == 1


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("% sym unweighted\n% 4 4 4\n1 2\n2 3\n3 4\n1 4\n", RING + RING.T),
        ("% asym positive\n1 2\n2 3\n3 4\n4 1\n" + "1 2\n2 3\n3 4\n4 1\n", 2 * RING),
        ("% asym unweighted\n% 4 5 5\n1 2\n2 3\n3 4\n4 1\n", np.pad(RING, (0, 1))),
        ("% bip unweighted\n% 2 2 3\n1 1\n2 3\n", [[1, 0, 0], [0, 0, 1]]),
        ("# Undirected graph: ring.txt\n0\t1\n1\t2\n2\t3\n0\t3\n", RING + RING.T),
        (
            "%MatrixMarket matrix coordinate pattern symmetric\n% 4 4 4\n2 1\n3 2\n4 3\n4 1\n",
            RING + RING.T,
        ),
        ("%%MatrixMarket matrix coordinate real general\n% 2 2 1\n1 2 7\n", [[0, 7], [0, 0]]),
        (
            "%%MatrixMarket matrix coordinate real general\n% 2 2 1\n2 2 1\n1 2 7\n",
            [[0, 7], [0, 0]],
        ),
        (
            "0 1 {'weight': 2}\n1 2 {'c': 'a b', 'weight': np.float64(2.0)}\n"
            "2 3 {'weight': 2}\n3 0 {'weight': 2}\n",
            2 * RING,
        ),
        ("a b {}\nb c {}\nc d {}\nd a {}\n", RING),
        ("4 4\n2 4\n1 3\n2 4\n1 3\n", RING + RING.T),
        ("% note\n4 2\n2 3\n1\n% note\n1\n\n", [[0, 1, 1, 0], [1, 0, 0, 0], [1, 0, 0, 0], [0] * 4]),
        ("3 2 011\n9 2 5 3 6\n9 1 5\n9 1 6\n", [[0, 5, 6], [5, 0, 0], [6, 0, 0]]),
        ('*Vertices 4\n1 "a b"\n*Edges\n1 2\n2 3 1 c Blue\n3 4\n4 1\n', RING + RING.T),
        (
            "*Network n\n*vertices 3\n*arcs\n1 2 2.5\n*edgeslist\n3 1 2\n",
            [[0, 2.5, 1], [0, 0, 1], [1, 1, 0]],
        ),
        ("*Vertices 3 1\n*Matrix\n0 4\n", [[0, 4]]),
        ("c toy\np sp 4 4\nc arcs\na 1 2 3\na 2 3 3\na 3 4 3\na 4 1 3\n", 3 * RING),
        ("p edge 4 4\ne 1 2\ne 2 3\ne 3 4\ne 4 1\n", RING + RING.T),
        ("2\n3\n2\n1 1 2\n2 2 5\n", [[2, 0, 0], [0, 5, 0]]),
    ],
)
def test_declared_graphs_and_counts(read, content, expected):
    np.testing.assert_array_equal(read(content).matrix.toarray(), expected)


@pytest.mark.parametrize("word", ["%", "#", '"', ",", "nan", "42", "a\u00a0b"])
@pytest.mark.parametrize("place", [0, 2, 4])
@pytest.mark.parametrize("header", ["", "5 3\n"])
def test_word_vectors_keep_every_word(read, word, place, header):
    words, vectors = ["the", "of", "to", "in"], np.arange(15).reshape(5, 3) ** 2 / 8 + 0.01
    words.insert(place, word)
    data = read(
        header + "".join(f"{w} {a} {b} {c} \n" for w, (a, b, c) in zip(words, vectors, strict=True))
    )
    assert (data.row_names.tolist(), data.matrix.tolist()) == (words, vectors.tolist())


ROWS = "17,20,1.5,80\n93,61,7.5,20\n45,22,1.25,80\n"


@pytest.mark.parametrize(
    "content",
    [
        *(f"{name},age,income,score\n{ROWS}" for name in ("CustomerID", "customerid", "Cust No.")),
        '"age" "income" "score"\n' + ROWS.replace(",", " "),
    ],
)
def test_ids_are_not_data(read, content):
    data = read(content)
    assert (data.matrix.shape, data.row_names.tolist()) == ((3, 3), [17, 93, 45])


def test_headings_that_only_look_special(read):
    assert read("head,tail,wing,mass\n" + ROWS).matrix.shape == (3, 4)
    assert read("from,to,acid\n0.5,1.5,3\n2.5,0.25,4\n").matrix.shape == (2, 3)
    with pytest.warns(UserWarning, match=r"left out column 2 \(storeId\), headed like ids"):
        assert read("id,storeId,a,b,c\n" + ROWS.replace("\n", ",1\n")).matrix.shape == (3, 3)
    with pytest.warns(UserWarning, match="looks like ids; id_column=1"):
        read("".join(f"{n * n * 7919},{n % 3}.5,0.5,{n % 2}\n" for n in range(9)))


def test_columns_transpose_and_drop_missing(read):
    content = "name,a,b,c\nx,1.5,?,3\ny,4.5,5,6\nz,NA,8,9\n"
    with pytest.raises(ValueError, match=r"line 2, column 3 \(b\).*drop_missing=True"):
        read(content)
    assert read(content, drop_missing=True).row_names.tolist() == ["y"]
    for columns in ("c,a", [4, "a"], "4-,2"):
        data = read(content, columns=columns, drop_missing=True, transpose=True)
        assert data.matrix.tolist() == [[3, 6], [1.5, 4.5]]
        assert (data.row_names.tolist(), data.col_names.tolist()) == (["c", "a"], ["x", "y"])
    with pytest.raises(ValueError, match="columns='d' names none of the 4 columns: name, a"):
        read(content, columns="a,d")
    data = read("from,to,w\na,b,1\nb,,2\nc,a,\n", drop_missing=True)
    assert dense(data.matrix).tolist() == [[0, 1], [0, 0]]
    with pytest.raises(ValueError, match="weight_column='a' applies to edge lists"):
        read(content, weight_column="a", format="table", drop_missing=True)


def test_what_comes_after_the_sample_is_noticed(read, monkeypatch):
    monkeypatch.setattr(text, "BLOCK_BYTES", 500)
    edges = "source,target\n" + "".join(f"{n},{n + 1}\n" for n in range(900))
    for name in ("007", "0x7", "+7", "x"):
        with pytest.warns(UserWarning, match="line 902") if "x" in name else np.errstate():
            data = read(f"{edges}{name},7\n")
        assert (len(data.row_names), name in data.row_names) == (902, True)
    assert read(f"{edges}{2**40},7\n").row_names[-1] == 2**40
    with pytest.warns(UserWarning, match="column 3, empty in the first rows"):
        read("0.5,1.5,,2\n" * 900 + "0.5,1.5,3,2\n")


def test_limits(read, monkeypatch):
    start = "a,b,c,d\n" + "1,2,3,4\n" * 900
    with pytest.raises(ValueError, match=r"line 3, column 4 \(d\): expected a plain finite"):
        read("a,b,c,d\n1,2,3,4\n1,2,3," + "9" * 30_000 + "x\n1,2,3,4\n")
    for before in (start[:16], start):
        with pytest.raises(ValueError, match=r"column 2: .* limit of 131,072 characters"):
            read(f"{before}1,0.{'0' * dialect.CELL_CHARACTERS},3,4\n1,2,3,4\n")
    monkeypatch.setattr(text, "LINE_BYTES", 1 << 20)
    with pytest.raises(ValueError, match="line 902 is longer than the limit of 1 MiB"):
        read(start + "1," * 2**20)


def test_a_stray_word_does_not_turn_ratings_into_a_table(read):
    with pytest.raises(ValueError, match=r"line 7, column 2 \(movieId\): a node has no name"):
        read("userId,movieId,rating,timestamp\n" + ratings(",") + "Total,,15,\n")
