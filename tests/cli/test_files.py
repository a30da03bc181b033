"""The commands' inputs and outputs: pipes, Parquet, traceable rows, signals and clean JSON."""

import gzip
import json
import signal
import subprocess
import sys
import tarfile

import anndata
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import gpusketch as gs
from gpusketch.cli import main

from ..datasets import KARATE_FILE, karate
from ..io.test_read import saved
from .test_cli import report, run

HOLED = "a,b\n0.5,1\n0.6,1\n,2\n9.5,8\n9.6,8\n0.4,1\n"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def python(program, *arguments, **options):
    command = [sys.executable, "-c", program, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, **options)


@pytest.mark.parametrize("command", ["kmeans -k 2", "spectral -k 2", "svd", "pca"])
def test_output_rows_can_be_joined_to_the_input(tmp_path, command):
    (tmp_path / "a.csv").write_text(HOLED)
    report(*command.split(), "a.csv", "--drop-missing", "-o", "out.csv")
    assert pd.read_csv("out.csv")["name"].tolist() == [0, 1, 3, 4, 5]
    pd.read_csv("a.csv").assign(id=list("xxyyzz")).to_csv("b.csv", index=False)
    report(*command.split(), "b.csv", "--drop-missing", "-o", "out.csv")
    table = pd.read_csv("out.csv")
    assert (table["name"].tolist(), table["row"].tolist()) == (list("xxyzz"), [0, 1, 3, 4, 5])


@pytest.mark.parametrize(
    "command",
    ["approx", "approx --clusters 2x3", "links", "svd", "sparsify --density 0.5", "spectral -k 2"],
)
def test_parquet_holds_what_csv_does(command):
    for output in ("out.csv", "out.parquet"):
        report(*command.split(), KARATE_FILE, "--undirected", "-o", output)
    text, binary = pd.read_csv("out.csv"), pd.read_parquet("out.parquet")
    pd.testing.assert_frame_equal(text, binary, check_dtype=False, atol=1e-6)


def test_standard_input_in_any_format(tmp_path):
    frame = pd.DataFrame(np.diag([3.5, 2, 1]), columns=list("abc"))
    frame.to_csv("a.csv", index=False)
    with tarfile.open("a.tgz", "w:gz") as archive:
        archive.add("a.csv")
    text, tape = ((tmp_path / name).read_bytes() for name in ("a.csv", "a.tgz"))
    for content in (
        text,
        gzip.compress(text),
        saved(frame.to_parquet),
        saved(frame.to_excel),
        tape,
    ):
        result = CliRunner().invoke(main, ["svd", "-", "--json"], content)
        assert json.loads(result.stdout)["singular_values"] == pytest.approx([3.5, 2, 1])
    assert "standard input: the file holds no data" in run("svd", "-").stderr
    assert "cannot be read twice" in run("svd", "-", "--stream").stderr
    program = "from gpusketch.cli import main; main()"
    assert b"3.5 2 1" in python(program, "svd", "-", input=tape).stdout
    with open("a.csv") as file:
        assert b"never overwritten" in python(program, "svd", "-", "-o", "a.csv", stdin=file).stderr


def test_outputs_spare_the_inputs_and_each_other(tmp_path):
    (tmp_path / "parts").mkdir()
    pd.DataFrame(np.eye(4) / 2).add_prefix("x").to_parquet("parts/a.parquet")
    for arguments, message in [
        ("pca parts -o parts/out.parquet", "would become a part of the input"),
        ("pca parts/a.parquet --loadings parts/a.parquet", "never overwritten"),
        ("pca parts -o out.csv --variance out.csv", "given for two outputs"),
        ("kmeans parts -k 2 --centers out.npz", "must end in .csv"),
    ]:
        assert message in run(*arguments.split()).stderr


@pytest.mark.parametrize("command", ["svd", "svd --method sampled", "pca", "approx", "links"])
def test_defaults_fit_a_small_table(tmp_path, command):
    (tmp_path / "a.csv").write_text("name,a,b,c,d\nx,1.5,2,3,4\ny,0,1,5,2\nz,7,1,0.5,2\n")
    assert report(*command.split(), "a.csv")["shape"] == [3, 4]


def test_small_streams_whole_numbers_and_the_short_flag_for_the_rank(tmp_path):
    (tmp_path / "edges.txt").write_text("0 1\n1 2\n2 0\n")
    assert len(report("svd", "edges.txt", "--stream")["singular_values"]) == 3
    (tmp_path / "a.csv").write_text("notes\n\nage,income,score\n30,500,1\n41,900,7\n30,400,2\n")
    facts = report("kmeans", "a.csv", "-k", 2, "--skip-lines", 1, "--drop-columns", "score")
    assert (facts["shape"], report("pca", "a.csv")["shape"]) == ([3, 2], [3, 3])
    assert (
        report("approx", KARATE_FILE, "--undirected", "--clusters", 3, "-k", 3)["n_floats"] == 138
    )


def test_the_graph_of_an_h5ad_file():
    cells = anndata.AnnData(np.ones((34, 2)), obsp={"connectivities": karate()})
    cells.write_h5ad("cells.h5ad")
    facts = report("spectral", "cells.h5ad", "--key", "obsp/connectivities", "-k", 2, "-o", "m.npz")
    expected = gs.SpectralClustering(2, affinity="precomputed", random_state=0).fit(karate())
    assert facts["affinity"] == "precomputed"
    np.testing.assert_array_equal(gs.load("m.npz").labels_, expected.labels_)


TERMINATED = """
import os, sys
from gpusketch.cli import main
number = int(sys.argv.pop())
os.fsync = lambda _: os.kill(os.getpid(), number)
main()
"""


@pytest.mark.parametrize(
    ("option", "name", "number"),
    [
        ("-o", "out.npz", signal.SIGTERM),
        ("-o", "out.parquet", signal.SIGHUP),
        ("--plot", "out.svg", signal.SIGTERM),
    ],
)
def test_termination_leaves_no_partial_file(tmp_path, option, name, number):
    (tmp_path / name).write_text("earlier")
    done = python(TERMINATED, "svd", KARATE_FILE, "--undirected", option, name, int(number))
    assert (done.returncode, b"Traceback" in done.stderr) == (-number, False)
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {name: "earlier"}


NOISY = """
import ctypes, pymetis
from gpusketch.cli import main
partition = pymetis.part_graph
def noisy(*arguments, **options):
    print("from Python")
    ctypes.CDLL(None).printf(b"from C")
    return partition(*arguments, **options)
pymetis.part_graph = noisy
main()
"""


def test_only_json_reaches_standard_output():
    done = python(NOISY, "approx", KARATE_FILE, "--undirected", "--json", "-v", text=True)
    assert json.loads(done.stdout)["shape"] == [34, 34]
    assert ("from Python" in done.stderr, "from C" in done.stderr) == (True, True)
