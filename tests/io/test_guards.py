"""Files that would exhaust the memory, or read as zeros, get a result or a clear refusal."""

import bz2
import gzip
import subprocess
import sys
import zipfile

import h5py
import numpy as np
import openpyxl
import pytest

import gpusketch as gs
from gpusketch.core import limits
from gpusketch.io import opening

from .test_read import saved
from .test_roles import X

MEMORY = 40e6


@pytest.fixture
def small_machine(monkeypatch):
    monkeypatch.setattr(limits, "_machine_bytes", lambda: MEMORY)
    monkeypatch.setattr(opening, "_READ_AHEAD", 1 << 17)


def repeated(start, unit, megabytes, compress=gzip.compress):
    """Compressed streams may be joined, so the whole is never unpacked here."""
    return compress(start) + compress(unit * (2**20 // len(unit))) * megabytes


@pytest.mark.usefixtures("small_machine")
@pytest.mark.parametrize(
    ("start", "unit", "megabytes"),
    [
        (b"a,b,c,d\n", b"0,0,0,0\n", 2000),
        (b"a,b,c,d\n", b"0,0,0,0\n", 20),  # The text would fit, but not its numbers.
        (b"a,b\n" + b"1.5,2\n" * 400, b"\n", 2000),
        (b"# edges\n", b"1 2\n", 30),
        (b"", b"1 1:1 2:1\n", 30),
        (b"\x89HDF\r\n\x1a\n", b"\0", 2000),
    ],
)
def test_a_file_that_unpacks_past_the_memory_is_refused(read, start, unit, megabytes):
    with pytest.raises(MemoryError, match=r"needs (about|at least) .* GB, but the limit of memory"):
        read(repeated(start, unit, megabytes))


@pytest.mark.usefixtures("small_machine")
def test_other_compression_is_guarded_and_what_fits_is_read(read):
    def zipped(file):
        with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("a.csv", b"1.5,2\n" + b"\n" * 50_000_000)

    for content in (repeated(b"", b"\n", 200, bz2.compress), saved(zipped)):
        with pytest.raises(MemoryError, match="npacking this file"):
            read(content)
    assert read(repeated(b"a,b,c,d\n", b"0,0,0,0\n", 4)).matrix.shape == (2**19, 4)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the cap")
def test_a_cap_on_the_process_is_the_limit(tmp_path):
    (tmp_path / "a.gz").write_bytes(repeated(b"a,b,c,d\n", b"0,0,0,0\n", 3000))
    program = (
        "import resource; resource.setrlimit(resource.RLIMIT_DATA, (1_500_000_000,) * 2)\n"
        "from gpusketch.cli import main; main()"
    )
    done = subprocess.run(
        [sys.executable, "-c", program, "svd", tmp_path / "a.gz"], capture_output=True, text=True
    )
    assert (done.returncode, done.stderr.count("\n")) == (1, 1)
    assert "the limit of memory here is 1.5 GB" in done.stderr


def test_a_table_of_a_million_columns(read):
    data = read(b"".join(b"%d.5," % row * 999_999 + b"7\n" for row in range(3)))
    assert (data.matrix.shape, data.matrix[2, -2:].tolist()) == ((3, 10**6), [2.5, 7])


def test_a_sheet_with_a_far_cell(read):
    book = openpyxl.Workbook()
    for row in [["Title"], [1, 2], *X.tolist()]:
        book.active.append(row)
    book.active["XFD1048576"].number_format = "0.00"  # A style alone does not count.
    assert read(saved(book.save), skip_lines=2).matrix.tolist() == X.tolist()
    book.active["XFD1048576"] = 1
    with pytest.raises(ValueError, match=r"row 1,048,576 and column XFD.* limit of 10,000,000"):
        read(saved(book.save))


def write_virtual(path, source_file, source_name, rows=6):
    layout = h5py.VirtualLayout((rows, 4), X.dtype)
    layout[:6] = h5py.VirtualSource(source_file, source_name, X.shape)
    with h5py.File(path, "a") as file:
        file.create_virtual_dataset("joined", layout)
    return path


@pytest.fixture
def sources(tmp_path):
    with h5py.File(tmp_path / "source.h5", "w") as file:
        file.update({"whole": X, "short": X[:2]})
    write_virtual(tmp_path / "back.h5", "a.h5", "joined")
    write_virtual(tmp_path / "broken.h5", "gone.h5", "whole")


@pytest.mark.usefixtures("sources")
@pytest.mark.parametrize(
    ("file", "name", "message"),
    [
        ("gone.h5", "whole", "gone.h5, which is missing"),
        ("broken.h5", "joined", "gone.h5, which is missing"),
        ("source.h5", "other", "no such dataset"),
        ("source.h5", "short", r"larger than \(2, 4\)"),
        (".", "joined", "its own source"),
        ("a.h5", "joined", "its own source"),
        ("back.h5", "joined", "its own source"),
    ],
)
def test_a_virtual_dataset_without_its_source_is_an_error(tmp_path, file, name, message):
    with pytest.raises(ValueError, match=message):
        gs.read_matrix(write_virtual(tmp_path / "a.h5", file, name))


@pytest.mark.usefixtures("sources")
def test_a_virtual_dataset_with_its_source_is_read(tmp_path, read):
    path = write_virtual(tmp_path / "a.h5", "source.h5", "whole")
    assert gs.read_matrix(path).tolist() == X.tolist()
    with pytest.raises(ValueError, match=r"source\.h5"):
        read(gzip.compress(path.read_bytes()))
    with pytest.warns(UserWarning, match="25% of /joined has no source"):
        gs.read_matrix(write_virtual(tmp_path / "b.h5", "source.h5", "whole", rows=8))


def test_groups_that_link_to_themselves(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["group/X"] = X
        file["group"].update(dict.fromkeys("abcdefgh", file["group"]))
    np.testing.assert_array_equal(gs.read_matrix(tmp_path / "a.h5"), X)
