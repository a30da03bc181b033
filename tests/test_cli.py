import gzip
import re

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from click.testing import CliRunner

from gpusketch.cli import main

from .datasets import KARATE_FILE, data_file, karate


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


def test_every_format_gives_one_result(tmp_path):
    A = karate()
    edges = "".join(f"{10 * i},{10 * j},1.0\r\n" for i, j in zip(*A.nonzero(), strict=True))
    (tmp_path / "a.csv").write_text("from,to,weight\r\n" + edges * 2, encoding="utf-16", newline="")
    (tmp_path / "a.gz").write_bytes(gzip.compress(edges.encode("utf-8-sig")))
    scipy.io.mmwrite(tmp_path / "a.mtx", A)
    sp.save_npz(tmp_path / "a.npz", A)
    np.save(tmp_path / "a.npy", A.toarray())
    errors = {
        fields("approx", path, "--clusters", "3x2", "--rank", 2)["relative error"]
        for path in tmp_path.iterdir()
    }
    assert len(errors) == 1


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"# edges\n1 2\n3 x\n", "line 3: expected two integer nodes"),
        (b"1 2 0.5\n3 4\n", "line 2: expected two integer nodes and a weight"),
        (b"1 2 0.5\n1 2 0.7\n", "line 2 repeats an edge"),
        (b"1 2 nan\n", "contains NaN"),
        (b"", "no edges"),
        (b"\x1f\x8b\x08", "ended before"),
        (b"\0\1\2", "not Matrix Market"),
    ],
)
def test_bad_files_get_one_line(tmp_path, content, message):
    (tmp_path / "bad.txt").write_bytes(content)
    result = run("approx", tmp_path / "bad.txt")
    assert result.exit_code == 1
    assert message in result.stderr
    assert result.stderr.count("\n") == 1
