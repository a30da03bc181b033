"""`gpusketch links`."""

import json

import numpy as np
import pandas as pd

import gpusketch as gs

from ..datasets import KARATE_FILE, karate
from .test_cli import run


def test_a_table_of_links_has_the_files_names(tmp_path):
    """Users and items are equally many, and have the same names."""
    path, out = tmp_path / "visits.csv", tmp_path / "links.csv"
    pairs = zip(*karate().nonzero(), strict=True)
    path.write_text("user,item\n" + "".join(f"né{i},né{j}\n" for i, j in pairs))
    assert "bipartite, unweighted" in run("links", path, "--bipartite", "-n", 3, "-o", out).output
    data = gs.read_dataset(path, bipartite=True)
    columns, scores = gs.LinkPredictor(bipartite=True, random_state=0).fit(data.matrix).top_links(3)
    table = pd.read_csv(out)
    assert table.source.tolist() == np.repeat(data.row_names, 3).tolist()
    assert table.target.tolist() == data.col_names[columns].ravel().tolist()
    np.testing.assert_allclose(table.score, scores.ravel(), rtol=1e-6)


def test_chosen_rows_the_report_and_the_saved_model(tmp_path):
    command = "links", KARATE_FILE, "--undirected", "-n", 2, "--for", 33, "--for", 4
    facts = json.loads(run(*command, "--json", "-o", tmp_path / "model.npz").stdout)
    model = gs.load(tmp_path / "model.npz")
    best = model.top_links(2, rows=[33, 4])[0].ravel().tolist()
    assert [(link["source"], link["target"]) for link in facts["links"]] == [
        *zip([33, 33, 4, 4], best, strict=True)
    ]
    assert facts["validation"] == model.validation_
    assert gs.load_names(tmp_path / "model.npz")[0].tolist() == list(range(34))
    text = run(*command, "-o", tmp_path / "links.tsv").output
    assert f"33: {best[0]}, {best[1]}" in text
    assert f"{model.validation_['Adamic-Adar']['ndcg']:.3f}  Adamic-Adar" in text
    assert pd.read_csv(tmp_path / "links.tsv", sep="\t").source.tolist() == [33, 33, 4, 4]


def test_a_square_table_is_a_graph_only_if_its_names_agree(tmp_path):
    names = [f"n{i}" for i in range(34)]
    for columns, kind in (names, "undirected"), (names[::-1], "bipartite"):
        pd.DataFrame(karate().toarray(), names, columns).to_csv(tmp_path / "table.csv")
        assert json.loads(run("links", tmp_path / "table.csv", "--json").stdout)["kind"] == kind


def test_an_unknown_name():
    result = run("links", KARATE_FILE, "--for", "nobody")
    assert (result.exit_code, result.stderr) == (
        1,
        "Error: No row is named 'nobody'; the first are 0, 1, 2.\n",
    )
