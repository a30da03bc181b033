"""`pca`, `apply`, and what `kmeans` tries and writes."""

import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.datasets import dump_svmlight_file
from sklearn.decomposition import PCA
from sklearn.metrics import silhouette_score
from sklearn.preprocessing import StandardScaler

import gpusketch as gs

from ..datasets import KARATE_FILE, ROOT
from .test_cli import report, run

GROUPS = np.arange(90) % 3
NOISE = np.random.default_rng(0).standard_normal((90, 3))
TABLE = pd.DataFrame(
    np.c_[GROUPS == 1, GROUPS == 2, 5e4 + 1e3 * GROUPS] + NOISE * [0.03, 0.03, 100],
    pd.Index([f"r{n}" for n in range(90)], name="name"),
    ["flag", "0.5", "income"],
)
SCALED = StandardScaler().fit_transform(TABLE.to_numpy())


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    """The table, and the same backwards, with columns that no model knows."""
    monkeypatch.chdir(tmp_path)
    TABLE.to_csv("table.csv")
    TABLE.iloc[::-1, ::-1].assign(note="x", other=np.nan, more=1.5).to_csv("shuffled.csv")


def written(name):
    return pd.read_csv(name, index_col=0)


def test_pca_writes_scores_loadings_and_variance(device):
    outputs = "-o", "s.parquet", "--loadings", "l.csv", "--variance", "v.csv", "--plot", "p.png"
    facts = report("pca", "table.csv", "--standardize", *outputs, "--device", device)
    expected = PCA().fit(SCALED)
    scores = pd.read_parquet("s.parquet").set_index("name")
    np.testing.assert_allclose(scores, expected.transform(SCALED), atol=1e-7)
    np.testing.assert_allclose(written("l.csv"), expected.components_.T, atol=1e-7)
    np.testing.assert_allclose(written("v.csv")["variance"], expected.explained_variance_)
    np.testing.assert_allclose(facts["explained_variance_ratio"], written("v.csv")["share"])
    assert scores.index.tolist() == TABLE.index.tolist()
    assert gs.read_dataset("l.csv").row_names.tolist() == TABLE.columns.tolist()


def test_pca_takes_a_share_and_whitens():
    facts = report("pca", "table.csv", "--standardize", "-k", 0.9, "--whiten", "-o", "s.csv")
    assert facts["components"] == 2
    np.testing.assert_allclose(written("s.csv").var(), 1)
    assert "such as 0.9" in run("pca", "table.csv", "-k", 1.5).stderr
    assert run("pca", "table.csv", "-k", 1, "--plot", "p.svg").exit_code == 0


@pytest.mark.parametrize(
    "command",
    [
        "kmeans -k 3",
        "kmeans -k 3 --standardize",
        "kmeans -k 3 --standardize --metric cosine",
        "spectral -k 3",
        "pca -k 2 --standardize --whiten",
        "svd -k 2",
        "svd -k 2 --center",
    ],
)
def test_apply_gives_the_fits_own_results_whatever_the_columns_order(command, device):
    for output in ("model.npz", "own.csv"):
        report(*command.split(), "table.csv", "-o", output)
    facts = report("apply", "model.npz", "shuffled.csv", "-o", "new.csv", "--device", device)
    pd.testing.assert_frame_equal(written("new.csv")[::-1], written("own.csv"), atol=1e-6)
    assert "(more), which the model does not have" in " ".join(facts["notes"])
    assert run("apply", "model.npz", "table.csv").exit_code == 0


def test_a_saved_model_keeps_its_scaling_in_python():
    report("kmeans", "table.csv", "-k", 3, "--standardize", "-o", "m.npz", "--centres", "c.csv")
    for model in (gs.load("m.npz"), pickle.loads(pickle.dumps(gs.load("m.npz")))):
        assert isinstance(model, gs.KMeans)
        np.testing.assert_array_equal(model.predict(TABLE), model.labels_)
        assert model.score(TABLE) == pytest.approx(-model.inertia_)
    means = TABLE.groupby(model.labels_).mean()
    centres = gs.read_dataset("c.csv", id_column="cluster")
    np.testing.assert_allclose(centres.matrix, means)
    assert centres.col_names.tolist() == TABLE.columns.tolist()
    with pytest.raises(ValueError, match="has 2 features"):
        model.predict(SCALED[:, :2])


def test_apply_matches_arrays_by_position_and_refuses_what_it_cannot_match():
    report("kmeans", "table.csv", "-k", 3, "-o", "m.npz")
    np.save("same.npy", TABLE)
    np.save("narrow.npy", SCALED[:, :2])
    TABLE.drop(columns="income").to_csv("lacking.csv")
    TABLE.T.to_csv("turned.csv")
    (TABLE * 100).to_csv("cents.csv")
    report("approx", KARATE_FILE, "-o", "blocks.npz")
    report("svd", "table.csv", "--method", "sampled", "--passes", 2, "-o", "left.npz")
    assert "by position" in report("apply", "m.npz", "same.npy")["notes"][0]
    assert report("apply", "m.npz", "turned.csv", "--transpose")["cluster_sizes"] == [30] * 3
    assert "times as far from their centres" in report("apply", "m.npz", "cents.csv")["notes"][-1]
    for arguments, message in [
        ("m.npz narrow.npy", "3 columns and the file 2"),
        ("m.npz lacking.csv", "lacks 1 of the model's 3 columns: income"),
        ("m.npz turned.csv", "try --transpose"),
        ("blocks.npz table.csv", "holds a ClusteredApproximation"),
        ("left.npz table.csv", "--passes 3"),
        ("table.csv m.npz", "not a saved result"),
    ]:
        assert message in run("apply", *arguments.split()).stderr


def test_apply_uses_the_models_columns_even_if_they_look_like_ids():
    table = pd.DataFrame({"store_id": GROUPS * 10, "label": GROUPS, "2020": GROUPS**2})
    table.to_csv("odd.csv", index=False)
    report("kmeans", "odd.csv", "--columns", "1-3", "-k", 3, "-o", "m.npz")
    assert report("apply", "m.npz", "odd.csv")["inertia"] == 0


def test_apply_takes_models_from_python_and_doubts_a_centred_svd_without_means():
    model = gs.PCA(2).set_output(transform="pandas").fit(TABLE)
    model.save("pca.npz")
    report("apply", "pca.npz", "shuffled.csv", "-o", "s.csv")
    np.testing.assert_allclose(written("s.csv")[::-1], model.transform(TABLE))
    gs.randomized_svd(TABLE, 2, center=True).save("svd.npz")
    with pytest.warns(UserWarning, match="means were not saved"):
        gs.cli.apply._as_transformer(gs.load("svd.npz"))


def test_apply_to_sparse_rows_of_another_width():
    rows = np.abs(TABLE.to_numpy()) * [1, 1, 0] + np.outer(GROUPS == 0, [0, 0, 1])
    dump_svmlight_file(rows, GROUPS, "all.txt", zero_based=False)
    dump_svmlight_file(rows[GROUPS > 0], GROUPS[GROUPS > 0], "some.txt", zero_based=False)
    report("kmeans", "all.txt", "-k", 3, "--standardize", "-o", "m.npz")
    report("apply", "m.npz", "some.txt", "-o", "c.csv")
    assert written("c.csv")["cluster"].tolist() == gs.load("m.npz").labels_[GROUPS > 0].tolist()


def test_apply_recommends_items_to_new_users():
    liked = np.argwhere(np.kron(np.eye(2), np.ones((40, 8))) * (NOISE.repeat(6, 1)[:80, :16] > -1))
    pd.DataFrame(liked, columns=["user", "item"]).to_csv("known.csv", index=False)
    pd.DataFrame({"user": "new", "item": [9, 12, 99]}).to_csv("new.csv", index=False)
    report("links", "known.csv", "-o", "m.npz")
    report("apply", "m.npz", "new.csv", "-n", 6, "-o", "links.csv")
    assert set(written("links.csv")["target"]) == {8, 10, 11, 13, 14, 15}


def test_a_range_of_clusters_is_scored_and_the_best_kept():
    outputs = "-o", "c.csv", "--plot", "p.png"
    facts = report("kmeans", "table.csv", "-k", "1-6", "--standardize", *outputs)
    labels = written("c.csv")["cluster"]
    assert (facts["clusters"], gs.metrics.clustering_rate(GROUPS, labels)) == (3, 1)
    one, _, three, *_ = facts["trials"]
    assert (one["silhouette"], one["inertia"]) == (None, pytest.approx(SCALED.size))
    assert three["silhouette"] == pytest.approx(silhouette_score(SCALED, labels))
    facts = report("kmeans", "table.csv", "-k", "10-200:40")
    assert [trial["clusters"] for trial in facts["trials"]] == [10, 50]
    assert "too few rows" in facts["notes"][-1]
    for bad in ("0", "5-2", "2-", "2-9:0"):
        assert "such as 2-20" in run("kmeans", "table.csv", "-k", bad).stderr


def test_the_silhouette_of_many_rows_is_that_of_a_sample():
    points = np.random.default_rng(0).standard_normal((6000, 2)) + 1e9
    points[::2] += 4
    np.save("far.npy", points)
    found = report("kmeans", "far.npy", "-k", "2-3")["trials"][0]["silhouette"]
    assert found == pytest.approx(silhouette_score(points - 1e9, np.arange(6000) % 2), abs=0.02)


def test_saved_scalings_open():
    """The fixtures are the results of these commands on table.csv, and are never made again."""
    folder = ROOT / "tests" / "saved" / "v2-commands"
    model = gs.load(folder / "standardized.npz")  # kmeans -k 3 --standardize
    assert gs.metrics.clustering_rate(GROUPS, model.predict(TABLE)) == 1
    report("apply", folder / "centred.npz", "table.csv", "-o", "s.csv")  # svd -k 2 --center
    np.testing.assert_allclose(abs(written("s.csv")), abs(PCA(2).fit_transform(TABLE)), atol=1e-6)
