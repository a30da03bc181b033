"""Ids, headers and notes are never measurements without a word, and rows stay traceable."""

import numpy as np
import pandas as pd
import pytest

from gpusketch.io import text

from .test_read import saved

X = (np.arange(24.0).reshape(6, 4) ** 1.5).round(2)
NOISE = np.random.default_rng(0).standard_normal((60, 3)).round(3)


def lines(names=None, values=X, delimiter=","):
    starts = [[]] * len(values) if names is None else [[name] for name in names]
    rows = zip(starts, values.tolist(), strict=True)
    return "".join(delimiter.join(map(str, start + row)) + "\n" for start, row in rows)


@pytest.mark.parametrize("years", ["1990,2000,2005,2020", "2021,2019,2018,1970"])
def test_years_above_named_rows_are_a_header(read, years):
    data = read(f"country,{years}\n" + lines("uvwxyz"))
    assert (data.matrix.tolist(), ",".join(data.col_names)) == (X.tolist(), years)


@pytest.mark.parametrize(
    "header", ["900,902,904,906", "4000.5,3996.6,3992.8,3988.9", "1990,2000,2005,2020"]
)
def test_an_axis_above_unnamed_rows_is_a_header(read, header):
    with pytest.warns(UserWarning, match="for a header; header=False keeps it"):
        assert read(f"{header}\n" + lines()).matrix.tolist() == X.tolist()
    assert len(read(f"{header}\n" + lines(), header=False).matrix) == 7


@pytest.mark.parametrize(
    ("first", "body"),
    [("70412,913,55021,8800", X), ("0,1,2,3", np.random.default_rng(1).integers(0, 9, (6, 4)))],
)
def test_a_first_line_unlike_the_others_is_kept_with_a_doubt(read, first, body):
    with pytest.warns(UserWarning, match="unlike the others; header=True"):
        assert len(read(f"{first}\n" + lines(values=body)).matrix) == 7


def test_ordinary_first_lines_are_data(read):
    lives = "".join(f"p{n},{1800 + 7 * n},{1870 + 5 * n},{1900 + n * n},2000\n" for n in range(9))
    assert len(read(lives).matrix) == 9
    assert len(read(lines(values=np.arange(40).reshape(8, 5) / 4)).matrix) == 8
    for seed in range(200):
        values = np.random.default_rng(seed).standard_normal((8, 2 + seed % 5)).round(2)
        assert len(read(lines(values=values)).matrix) == 8


def test_headers_in_comments_or_with_words_that_recur(read):
    for delimiter, mark in (("\t", "#OTU ID"), (" ", "# id")):
        header = delimiter.join([mark, *"abcd"])
        data = read(f"# made by a tool\n{header}\n" + lines([9, 4, 7, 1, 3, 8], X, delimiter))
        assert (data.matrix.tolist(), data.row_names[0]) == (X.tolist(), 9)
    assert read("# four words of remark\n" + lines(delimiter=" ")).col_names is None
    with pytest.warns(UserWarning, match="holds text"):
        data = read("film,type,word,minute\nA,word,x,0.5\nA,word,y,1.5\nB,cut,x,2.5\nB,cut,x,4\n")
    assert data.col_names.tolist() == ["minute"]


@pytest.mark.parametrize(
    "heading", ["ID#", "id #", "#", "Patient #", "rownames", "subject", "zip_code", "Case Number"]
)
def test_a_first_column_headed_like_ids_holds_names(read, heading):
    quoted = f'"{heading}"'
    data = read(f"{quoted},a,b,c,d\n" + lines([5021, 17, 904, 33, 7160, 248]))
    assert (data.matrix.tolist(), data.row_names[0]) == (X.tolist(), 5021)


@pytest.mark.parametrize(
    ("heading", "values", "reason"),
    [
        ("rank", np.arange(60) + 1, "counts the rows; drop_columns='3'"),
        ("zip", 90210 + np.arange(60) % 7, "headed like ids; drop_columns='3'"),
        ("date", 20240101 + np.arange(60) % 7, "time stamps"),
        ("outcome", np.arange(60) % 2, "looks like labels; label_column=3"),
    ],
)
def test_a_doubtful_column_is_named_wherever_it_is(read, heading, values, reason):
    frame = pd.DataFrame(NOISE, [f"r{n}" for n in range(60)], list("abc"))
    frame.insert(1, heading, values)
    with pytest.warns(UserWarning, match=rf"kept column 3 \({heading}\) as data, .*{reason}"):
        assert read(frame.to_csv()).matrix.shape == (60, 4)
    assert read(frame.to_csv(), drop_columns=heading).matrix.tolist() == NOISE.tolist()


def test_ids_and_classes_without_a_header_get_a_doubt(read):
    rng = np.random.default_rng(0)
    for ids in (rng.permutation(60), np.cumsum(rng.integers(1, 4, 60))):
        with pytest.warns(UserWarning, match="looks like ids; id_column=1"):
            read(lines(ids, 100 * NOISE))
    with pytest.warns(UserWarning, match="looks like labels; label_column=4"):
        read(lines(values=np.c_[NOISE, np.arange(60) // 20]))


@pytest.mark.parametrize("name", ["__no_feature", "Mean", "class"])
def test_a_row_named_like_a_note_gets_a_doubt(read, name):
    with pytest.warns(UserWarning, match=rf"kept line 7 \({name}\) as data"):
        read("gene,a,b,c,d\n" + lines([*"uvwxy", name]))


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("Geneid\tChr\tStart\tEnd\tStrand\tLength", "g{0}\tchr1\t{0}01\t{0}99\t+\t99"),
        ("Geneid\tChr\tStart\tEnd\tStrand\tLength", "g{0}\t1;1\t{0}1;{0}5\t{0}3;{0}9\t+;+\t8"),
        ("gene_id\tlength\teffective_length", "g{0}\t{0}7\t{0}5.5"),
        ("peak\tchrom\tchromStart\tchromEnd", "p{0}\t1\t{0}00\t{0}90"),
    ],
)
def test_places_and_lengths_of_genes_are_not_samples(read, header, cells):
    content = f"{header}\ta\tb\tc\td\n" + lines(map(cells.format, range(1, 7)), X, "\t")
    with pytest.warns(UserWarning, match="describing the genes or regions"):
        data = read(content)
    assert (data.matrix.tolist(), data.labels) == (X.tolist(), None)
    for first in ("name", "target"):
        assert read(f"{first},start,end,length,mass\n" + lines("uvwxyz")).matrix.shape == (6, 4)


@pytest.mark.parametrize("words", [("True", "False"), ("TRUE", "FALSE"), ('"true"', '"false"')])
@pytest.mark.parametrize("above", ["", "a,red,b\n", "Title\nmade today\na,red,b\n"])
def test_true_and_false_are_one_and_zero(read, words, above):
    content = above + "0.5,{0},2\n1.5,{1},7\n2.25,{0},3\n".format(*words)
    expected = [[0.5, 1, 2], [1.5, 0, 7], [2.25, 1, 3]]
    assert read(content).matrix.tolist() == read(content + "# end\n").matrix.tolist() == expected


def test_true_and_false_elsewhere(read):
    with pytest.raises(ValueError, match=r"line 3, column 1 .*'True'; drop_columns=1"):
        read("a,b\n0.5,True\nTrue,False\n1.5,True\n2.5,True\n")
    with pytest.warns(UserWarning, match=r"left out column 2 \(b\)"):
        assert read("a,b\n0.5,True\n1.5,\n2.5,True\n").matrix.shape == (3, 1)
    assert read("source,target,seen\na,b,False\nb,c,True\n").matrix.sum() == 2


def test_tables_that_are_headed_like_edges(read):
    customers = "customer,product,age,income,visits,spend\n"
    customers += lines(f"c{n},p{n % 2}" for n in range(6))
    classified = pd.DataFrame(X).add_prefix("x").assign(target=list("aabbab"))
    classified.insert(0, "source", list("uvuvuv"))
    with pytest.warns(UserWarning, match="format='edges' reads those"):
        assert read(customers).matrix.tolist() == X.tolist()
    with pytest.warns(UserWarning, match="format='edges' reads those|holds text"):
        assert read(classified.to_csv(index=False)).matrix.tolist() == X.tolist()
    assert read(customers, columns="age,income").matrix.tolist() == X[:, :2].tolist()
    with pytest.warns(UserWarning, match="for the weights"):
        assert read(customers, columns="customer,product").matrix.shape == (6, 2)
    with pytest.warns(UserWarning, match="for the weights"):
        assert "bipartite" in read("user,song,a,b,c,d\n" + lines(map("u,{}".format, "uvwxyz"))).kind
    assert read(customers.replace("age", "rating")).kind == "bipartite, weighted edge list"


@pytest.mark.parametrize("nodes", ["abc", "123"])
def test_each_edge_has_the_direction_that_its_type_gives(read, nodes):
    a, b, c = nodes
    content = f"Source,Target,Type,Id,Weight\n{a},{b},Undirected,0,2\n{b},{c},Directed,1,3\n"
    content += f"{c},{c},undirected,2,5\n"
    assert read(content).matrix.toarray().tolist() == [[0, 2, 0], [2, 0, 3], [0, 0, 5]]
    assert read(content.replace("Directed", "Undirected")).kind.startswith("undirected")
    with pytest.raises(ValueError, match=r"line 3, column 3 \(Type\): expected Directed or"):
        read(content.replace("Directed", "Both"))


def test_tabs_that_align_are_not_missing_cells(read):
    rows = [("\t" * (1 + n % 3)).join(map(str, row)) + "\n" for n, row in enumerate(X)]
    assert read("".join(rows)).matrix.tolist() == X.tolist()
    assert len(read(rows[0] * 400 + rows[1]).matrix) == 401
    with pytest.raises(ValueError, match=r"line 7, column 2.*drop_missing"):
        read(lines(delimiter="\t") + "1\t\t3\t4\n")


def test_quoted_text_may_hold_quotes_and_breaks(read, monkeypatch):
    monkeypatch.setattr(text, "BLOCK_BYTES", 100)
    names = [f'say "{n}",\n# twice\n"so"' for n in range(6)]
    data = read(pd.DataFrame(X, names, list("abcd")).to_csv())
    assert (data.matrix.tolist(), data.row_names[5]) == (X.tolist(), 'say "5", # twice "so"')


@pytest.mark.parametrize("form", ["csv", "parquet", "jsonl", "npy"])
def test_rows_keep_their_numbers_when_others_are_dropped(read, monkeypatch, form):
    monkeypatch.setattr(text, "BLOCK_BYTES", 200)
    monkeypatch.setattr("gpusketch.io.formats.arrow._BATCH_ROWS", 7)
    holed = NOISE.copy()
    holed[[0, 13, 14, 40, 59], 1] = holed[30] = np.nan
    frame = pd.DataFrame(holed, columns=list("abc"))
    content = {
        "csv": frame.to_csv(index=False),
        "parquet": saved(frame.to_parquet),
        "jsonl": frame.to_json(orient="records", lines=True),
        "npy": saved(np.save, holed),
    }[form]
    data = read(content, drop_missing=True)
    assert data.row_names.tolist() == data.row_numbers.tolist() == frame.dropna().index.tolist()
    np.testing.assert_array_equal(data.matrix, holed[data.row_numbers])


def test_empty_rows_count_but_blank_lines_and_comments_do_not(read):
    assert read("a,b\n,\n0.5,1\n\n# note\n1.5,7\n,\n2.5,3\n").row_names.tolist() == [1, 2, 4]
    assert read("a,b\n0.5,1\n\n1.5,7\n,\n").row_names is None


def test_the_column_that_costs_most_rows_is_named(read):
    content = "a,b,c\n" + "0.5,?,1.5\n" * 9
    with pytest.raises(ValueError, match=r"every row .* column 2 \(b\) lacks .* drop_columns=2"):
        read(content, drop_missing=True)


def test_columns_can_be_left_out_and_lines_skipped(read):
    content = 'Run 7\n1,2,3,4,5\n"unclosed\nname,a,b,c,d\n' + lines("uvwxyz")
    for unwanted in ("b,5", ["b", "d"], "3,5-"):
        data = read(content, skip_lines=3, drop_columns=unwanted)
        assert (data.matrix.tolist(), data.col_names.tolist()) == (X[:, ::2].tolist(), ["a", "c"])
    assert read(content, skip_lines=3, columns="2-4", drop_columns="b").matrix.shape == (6, 2)
    assert read("a note\n" * 200_000 + lines(), skip_lines=200_000).matrix.tolist() == X.tolist()
    with pytest.raises(ValueError, match="line 11, column 2"):
        read(content + "t,x,1,2,3\n", skip_lines=3)
    with pytest.raises(ValueError, match="drop_columns='e' names none of the 5 columns"):
        read(content, skip_lines=3, drop_columns="e")
    edges = read("0,a,b,9\n1,b,c,9\n", format="edges", drop_columns="1,4")
    assert (edges.row_names.tolist(), edges.matrix.sum()) == (["a", "b", "c"], 2)
    for array in (saved(np.save, X), lines()):
        assert read(array, drop_columns=2, transpose=True).row_names.tolist() == [0, 2, 3]
    with pytest.raises(ValueError, match="skip_lines=1 cannot apply to a binary file"):
        read(saved(np.save, X), skip_lines=1)
