import json
import re
import signal
import subprocess
import sys
import warnings

import click
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import gpusketch as gs
from gpusketch.backends import sequential
from gpusketch.cli import main

from ..datasets import KARATE_FILE, data_file, karate


def run(*arguments):
    return CliRunner().invoke(
        main, [str(argument) for argument in arguments], catch_exceptions=False
    )


def fields(*arguments):
    result = run(*arguments)
    assert result.exit_code == 0, result.output
    return dict(re.split(r"\s{2,}", line, maxsplit=1) for line in result.stdout.splitlines())


def test_approx_of_karate(device):
    out = fields(
        "approx",
        KARATE_FILE,
        "--undirected",
        "--clusters",
        3,
        "--rank",
        3,
        "--compare",
        "--device",
        device,
    )
    assert out["input"] == "34 x 34, float32, 156 non-zeros (undirected edge list)"
    assert (out["floats stored"], out["device"]) == ("138", device)
    assert out["truncated SVD"] == "error 0.5882 at rank 4, 140 floats"
    assert float(out["relative error"]) < 0.5882
    assert out["time"].endswith(" s")


def test_approx_of_condmat():
    out = fields(
        "approx",
        data_file("graphs/ca-CondMat.txt.gz"),
        "--clusters",
        10,
        "--rank",
        50,
        "--largest-component",
    )
    assert out["input"].startswith("21,363 x 21,363, float32, 182,628 non-zeros")
    assert float(out["relative error"]) <= 0.833


@pytest.fixture
def points(tmp_path):
    rows = (f"=p{n};{n % 2 * 9},{n};1,5;{n % 3},25;{'ab'[n % 2]}\n" for n in range(1, 25))
    (tmp_path / "points.csv").write_text("name;x;y;z;class\n" + "".join(rows))
    return tmp_path / "points.csv"


def report(*arguments):
    result = run(*arguments, "--json")
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)


def test_kmeans_takes_an_effort_a_cap_and_short_entries(tmp_path, monkeypatch):
    monkeypatch.setattr(sequential, "CHUNK_BYTES", 1000)
    path = tmp_path / "X.npy"
    np.save(path, np.uint8(255 * (np.arange(900).reshape(300, 3) / 900) ** 4))
    assert "uint8" in fields("kmeans", path, "-k", 4, "--lower-bound")["input"]
    assert max(report("kmeans", path, "-k", 4, "--effort", "high")["cluster_sizes"]) > 100
    facts = report("kmeans", path, "-k", 4, "--effort", "low", "--max-cluster-size", 75)
    assert facts["cluster_sizes"] == [75] * 4
    assert "cannot hold 300 rows" in run("kmeans", path, "-k", 4, "--max-cluster-size", 74).output
    assert "--sketch auto" in run("kmeans", path, "-k", 4, "--effort=low", "--sketch=svd").output


def test_kmeans_reports_its_inertia_and_a_lower_bound(points):
    facts, X = report("kmeans", points, "-k", 2, "--lower-bound"), gs.read_matrix(points)
    inertia = gs.metrics.kmeans_objective(X, np.arange(24) % 2)
    assert facts["inertia"] == pytest.approx(inertia, rel=1e-5)
    assert facts["lower_bound"] == pytest.approx(np.linalg.svdvals(X)[2] ** 2, rel=1e-2)


@pytest.mark.parametrize(
    "command", [["kmeans"], ["spectral", "--neighbors", 6]], ids=lambda c: c[0]
)
def test_clustering_commands(points, tmp_path, command):
    facts = report(
        *command, points, "-k", 2, "-o", tmp_path / "out.csv", "--plot", tmp_path / "out.png"
    )
    assert (facts["clustering_rate"], facts["cluster_sizes"], facts["shape"]) == (
        1,
        [12, 12],
        [24, 3],
    )
    assert (tmp_path / "out.png").read_bytes().startswith(b"\x89PNG")
    table = pd.read_csv(tmp_path / "out.csv")
    assert table["name"][0] == "'=p1"
    report(*command, points, "-k", 2, "-o", tmp_path / "model.npz")
    np.testing.assert_array_equal(gs.load(tmp_path / "model.npz").labels_, table["cluster"])
    assert gs.load_names(tmp_path / "model.npz")[1].tolist() == ["x", "y", "z"]


def test_svd_and_sparsify(tmp_path):
    expected = np.linalg.svd(karate().toarray())[1][:2]
    np.save(tmp_path / "A.npy", karate().toarray())
    for arguments in (
        [KARATE_FILE, "--undirected", "--plot", tmp_path / "s.svg"],
        [tmp_path / "A.npy", "--stream"],
        [KARATE_FILE, "--undirected", "--stream", "--passes", 12],
        [tmp_path / "A.npy", "--method", "sampled", "--passes", 12],
    ):
        facts = report("svd", *arguments, "-k", 2, "-o", tmp_path / "u.tsv")
        np.testing.assert_allclose(facts["singular_values"], expected, rtol=1e-4)
        np.testing.assert_allclose(
            np.linalg.norm(gs.read_matrix(tmp_path / "u.tsv"), axis=0), expected, rtol=1e-4
        )
    sketch = gs.sparsify(karate(), 0.9, random_state=3).toarray()
    for name in ("s.npz", "s.mtx", "s.csv"):
        report("sparsify", tmp_path / "A.npy", "--density", 0.9, "--seed", 3, "-o", tmp_path / name)
        np.testing.assert_allclose(gs.read_matrix(tmp_path / name).toarray(), sketch)


def test_approx_outputs_carry_the_nodes_names(tmp_path):
    graph = tmp_path / "graph.txt"
    graph.write_text(
        "source target\nlone pair\n"
        + "".join(f"n{i} n{j}\n" for i, j in zip(*karate().nonzero(), strict=True))
    )
    common = [
        "approx",
        graph,
        "--largest-component",
        "--memory",
        200,
        "--clusters",
        "auto",
        "--partitioner",
        "spectral",
    ]
    assert (
        report(*common, "-o", tmp_path / "c.csv", "--plot", tmp_path / "p.pdf")["n_floats"] <= 200
    )
    assert set(pd.read_csv(tmp_path / "c.csv")["name"]) == {f"n{n}" for n in range(34)}
    report(*common, "--links", 2, "--katz", 0.05, "-o", tmp_path / "links.csv")
    links = pd.read_csv(tmp_path / "links.csv")
    ends = [links[side].str[1:].astype(int).to_numpy() for side in ("source", "target")]
    assert (len(links), karate()[ends[0], ends[1]].any()) == (68, False)


def test_mistakes_get_one_line_and_touch_nothing(points, tmp_path):
    before, alias, pairs = points.read_bytes(), tmp_path / "alias.csv", tmp_path / "pairs.txt"
    alias.symlink_to(points)
    pairs.write_text("1 2\n2 3\n")
    for arguments, message in [
        (["kmeans", points, "-k", 2, "-o", alias], "never overwritten"),
        (["kmeans", points, "-k", 2, "-o", tmp_path / "out.xls"], "must end in"),
        (["kmeans", points, "-k", 2, "-o", tmp_path / "no" / "out.csv"], "does not exist"),
        (["kmeans", points, "-k", 99], "n_clusters=99"),
        (["kmeans", points], "Missing option"),
        (["kmeans", pairs, "-k", 2], "--format edges or --format table"),
        (["spectral", pairs, "-k", 2, "--format", "edges"], "--undirected"),
        (["svd", points, "-k", 1, "--samples", 9], "--samples does not apply"),
        (["svd", points, "-k", 1, "--device", "tpu"], "is not a device"),
    ]:
        result = run(*arguments)
        assert (result.exit_code != 0, result.stderr.count("\n")) == (True, 1), result.stderr
        assert message in result.stderr
    assert (points.read_bytes(), len(list(tmp_path.iterdir()))) == (before, 3)
    assert "for an edge list" in fields("approx", pairs, "--clusters", 1)["note"]


INTERRUPTED = """
import os, signal, sys, numpy
import gpusketch as gs
from gpusketch.cli import main, sketches
interrupt = lambda *_, **__: (os.kill(os.getpid(), signal.SIGINT), print("carried on"))
signal.signal(signal.SIGINT, signal.default_int_handler)
if sys.argv.pop() == "computing":
    sketches.randomized_svd = interrupt
else:
    numpy.lib.format.write_array = interrupt
main()
"""


@pytest.mark.parametrize(("stage", "status"), [("computing", -signal.SIGINT), ("writing", 1)])
def test_ctrl_c_leaves_no_file(tmp_path, stage, status):
    """While computing, the signal itself ends the process, so no kernel can delay it."""
    arguments = ["svd", KARATE_FILE, "-o", tmp_path / "out.npz", stage]
    done = subprocess.run(
        [sys.executable, "-c", INTERRUPTED, *arguments], capture_output=True, text=True
    )
    assert (done.returncode, list(tmp_path.iterdir())) == (status, [])
    assert "Traceback" not in done.stderr


def test_progress_is_shown_only_on_request(capsys):
    gs.range_finder(karate(), 2)
    assert not capsys.readouterr().err
    with gs.show_progress(delay=0):
        gs.range_finder(karate(), 2)
    assert "power iterations" in capsys.readouterr().err


def test_spectral_names_the_components_and_can_keep_the_largest(tmp_path):
    graph, out = tmp_path / "graph.txt", tmp_path / "out.csv"
    graph.write_text("# nodes\n1 2\n2 3\n3 1\n3 4\n4 5\n5 6\n6 4\n7 8\n9 10\n")
    with warnings.catch_warnings(action="default"):
        said = run("spectral", graph, "--undirected", "-k", 2).output
    assert "3 components" in said
    assert "--largest-component" in said
    assert not run(
        "spectral", graph, "--undirected", "-k", 2, "--largest-component", "-o", out
    ).exit_code
    names, clusters = np.loadtxt(out, int, delimiter=",", skiprows=1).T
    assert names.tolist() == [1, 2, 3, 4, 5, 6]
    assert (clusters == clusters[0]).tolist() == [True] * 3 + [False] * 3
    (tmp_path / "points.csv").write_text("x,y\n0.5,1\n2,3.5\n4,4.5\n")
    refusal = run("spectral", tmp_path / "points.csv", "-k", 2, "--largest-component").output
    assert "needs a graph" in refusal


@pytest.mark.parametrize("options", [["--standardize"], ["--metric", "cosine"]])
def test_kmeans_sees_past_scales(tmp_path, options):
    rng, truth = np.random.default_rng(0), np.arange(60) % 2
    points = np.eye(2)[truth] + 0.02 * rng.random((60, 2))
    if "--metric" in options:
        points *= 10 ** rng.uniform(-2, 2, (60, 1))
    else:
        points = np.c_[points, 1e3 * rng.random(60)]
    np.save(tmp_path / "points.npy", points)
    result = run("kmeans", tmp_path / "points.npy", "-k", 2, *options, "-o", tmp_path / "model.npz")
    assert result.exit_code == 0
    assert gs.metrics.clustering_rate(truth, gs.load(tmp_path / "model.npz").labels_) == 1


def test_spectral_takes_an_adjacency_table_for_a_graph(tmp_path):
    names = [f"n{n}" for n in range(34)]
    pd.DataFrame(karate().toarray(), names, names).to_csv(path := tmp_path / "table.csv")
    facts = report("spectral", path, "-k", 2)
    assert facts["affinity"] == "precomputed"
    assert "for a graph; --affinity" in facts["notes"][-1]
    np.save(path := tmp_path / "distances.npy", abs(np.arange(30.0) - np.arange(30)[:, None]))
    assert "may be distances" in report("spectral", path, "-k", 2)["notes"][-1]


def test_reading_is_timed_and_shown_apart(points, capsys):
    assert re.fullmatch(
        r"reading [\d.]+ s, computing [\d.]+ s", fields("kmeans", points, "-k", 1)["time"]
    )
    assert report("svd", points, "-k", 1, "--columns", "x,z", "--transpose")["shape"] == [2, 24]
    with gs.show_progress(delay=0):
        gs.read_matrix(points)
    assert "reading" in capsys.readouterr().err


def test_an_unwritable_output_is_refused_before_reading(tmp_path, monkeypatch):
    def refuse(**_):
        raise PermissionError(13, "Permission denied")

    monkeypatch.setattr("tempfile.TemporaryFile", refuse)
    (tmp_path / "empty.csv").touch()
    said = run("svd", tmp_path / "empty.csv", "-o", tmp_path / "out.npz").stderr
    assert "out.npz cannot be written: Permission denied" in said


@pytest.mark.parametrize("name", sorted(main.commands.keys() - {"doctor"}))
def test_help_is_grouped_and_ends_with_an_example_that_parses(name, tmp_path, monkeypatch):
    text = run(name, "--help").stdout
    assert re.findall(r"^(Options|Output|Reading tables):", text, re.MULTILINE) == [
        "Options",
        "Output",
        "Reading tables",
    ]
    options = [given for given in main.commands[name].params if isinstance(given, click.Option)]
    assert all(option.help for option in options)
    program, command, *arguments = text.splitlines()[-1].split()
    monkeypatch.chdir(tmp_path)
    for argument in arguments[: len(main.commands[name].params) - len(options)]:
        (tmp_path / argument).touch()
    assert (program, command) == ("gpusketch", name)
    assert main.commands[name].make_context(name, arguments).params["file"].exists()


def test_the_spectrum_shows_explained_variance():
    from matplotlib.figure import Figure

    ax = gs.plot.spectrum(gs.randomized_svd(np.diag([3.0, 2, 1, 1, 1]), 2), Figure().subplots())
    np.testing.assert_allclose(ax.figure.axes[1].lines[0].get_ydata(), [9 / 16, 13 / 16])
    assert "explain 81.2%" in ax.get_title() or "explain 81.3%" in ax.get_title()


def test_approx_says_when_the_plain_svd_is_better(tmp_path):
    rng = np.random.default_rng(0)
    np.save(tmp_path / "A.npy", rng.random((200, 6)) ** 4 @ rng.random((6, 200)) ** 4)
    assert report("approx", tmp_path / "A.npy", "--clusters", 8, "--rank", 2)["svd_is_better"]
    assert "svd_is_better" not in report(
        "approx", KARATE_FILE, "--undirected", "--clusters", 3, "--rank", 3
    )


def test_a_streamed_matrix_market_file_refuses_columns(tmp_path):
    path = tmp_path / "A.mtx"
    path.write_text("%%MatrixMarket matrix coordinate real general\n3 3 3\n1 1 1\n2 2 2\n3 3 9\n")
    result = run("svd", path, "-k", 1, "--method", "sampled", "--stream", "--columns", "1,2")
    assert result.exit_code == 1
    assert "cannot apply to a streamed Matrix Market file" in result.stderr
