"""The log says what was planned, what ran, and why more was done."""

import logging
import re
import sys
import threading

import numpy as np
import pytest
import scipy.sparse as sp
from click.testing import CliRunner

import gpusketch as gs
from gpusketch.cli import main
from gpusketch.core.log import info, printing_to

from ..datasets import KARATE_FILE, karate
from ..kmeans.test_kmeans import blobs
from ..quality import graphs, points


@pytest.fixture
def lines(caplog):
    """Returns a function that gives the lines logged so far."""
    caplog.set_level(logging.INFO, "gpusketch")
    return lambda: [record.getMessage() for record in caplog.records]


def without_times(lines):
    return [re.sub(r"[\d.]+ ms$", "", line) for line in lines]


@pytest.mark.parametrize(
    ("call", "plan", "stage"),
    [
        (lambda d: gs.randomized_svd(karate(), 2, device=d), "SVD plan for 34 x 34", "34 x 2"),
        (lambda d: gs.KMeans(4, device=d).fit(blobs()[0]), "k-means plan for 200 x 20", "200 x 20"),
        (
            lambda d: gs.SpectralClustering(2, affinity="precomputed", device=d).fit(karate()),
            "spectral plan for 34 x 34 with 156 entries",
            "34 nodes",
        ),
    ],
    ids=["SVD", "k-means", "spectral"],
)
def test_the_plan_comes_first_and_stages_have_sizes_and_times(device, lines, call, plan, stage):
    call(device)
    assert lines()[0].startswith(plan)
    assert any(re.search(rf"{stage}.*: [\d.]+ ms$", line) for line in lines())


def distant_pair(rng):
    X = blobs(100_000, 16, 4, 1, np.float32)[0]
    X[[5, 777]] += 300
    gs.KMeans(5, random_state=0).fit(X)


def diagonal_svd(values):
    return lambda _: gs.randomized_svd(sp.diags_array(np.float32(values)).tocsr(), 20, tol=1e-5)


ESCALATIONS = {
    "hides the clusters": lambda rng: gs.KMeans(5).fit(points.blobs(rng, 20000, 400, 5, 3)[0]),
    "so a sample favours them": distant_pair,
    "narrow panels are given up": diagonal_svd(np.repeat([3, 1], [20, 980])),
    "get a further round": diagonal_svd(np.r_[1e6, 0.9 ** np.arange(300)]),
    "Gram matrix is given up": lambda rng: gs.randomized_svd(
        rng.standard_normal((2000, 60)) * np.r_[1e7, np.ones(59)], 3
    ),
    "measuring the Gram matrix's rounding errors": lambda rng: gs.randomized_svd(
        rng.standard_normal((2000, 60)) * np.r_[3e4, np.ones(59)], 3
    ),
    "so multigrid is tried": lambda rng: gs.spectral_embedding(graphs.line(rng, 5000)[0], 3),
    "are merged into 40 nodes": lambda _: gs.SpectralClustering(4).fit(
        np.repeat(blobs(40, 3, spread=1)[0], 6, axis=0)
    ),
}


@pytest.mark.parametrize("cause", ESCALATIONS)
def test_an_escalation_names_its_cause(lines, cause):
    ESCALATIONS[cause](np.random.default_rng(0))
    assert any(cause in line for line in lines()), lines()


@pytest.mark.parametrize("kind", [gs.KMeans, gs.SpectralClustering])
def test_verbose_prints_the_log(lines, capsys, kind):
    kind(3, verbose=True, random_state=0).fit(blobs(spread=3)[0])
    assert capsys.readouterr().out.splitlines() == lines()
    assert len(lines()) > 4


@pytest.mark.parametrize("command", ["svd", "kmeans", "spectral", "approx"])
def test_the_command_prints_the_log_to_standard_error(lines, command):
    size = ["--rank" if command == "approx" else "-k", "2"]
    arguments = [command, str(KARATE_FILE), "--undirected", *size, "--json"]
    assert not CliRunner().invoke(main, arguments).stderr
    logged = lines()
    result = CliRunner().invoke(main, [*arguments, "-v"])
    assert without_times(result.stderr.splitlines()) == without_times(logged)
    assert logged
    assert result.stdout.startswith("{")


def test_verbose_stays_on_its_own_thread_and_ends_with_the_fit(capsys):
    with printing_to(sys.stdout):
        other = threading.Thread(target=info, args=["another thread"])
        other.start()
        other.join()
        info("100% this one")
    with pytest.raises(ValueError, match="n_samples"):
        gs.KMeans(9, verbose=1).fit(np.eye(3))
    info("afterwards")
    assert capsys.readouterr().out == "100% this one\n"
