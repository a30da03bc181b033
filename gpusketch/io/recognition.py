"""The choice of a file's reader, by its content or, for formats with no signature, its name."""

from __future__ import annotations

import re
import zipfile
from collections.abc import Callable
from pathlib import Path

from .dataset import Dataset, ReadOptions
from .formats.arrow import FEATHER, PARQUET, read_arrow
from .formats.dimacs import is_dimacs, read_dimacs
from .formats.docword import is_docword, read_docword
from .formats.excel import read_excel
from .formats.hdf5 import HDF5, read_hdf5
from .formats.libsvm import is_libsvm, read_libsvm
from .formats.market import is_market, read_market
from .formats.matlab import read_matlab
from .formats.metis import is_metis, read_metis
from .formats.networkx import is_networkx, read_networkx
from .formats.numpy_files import NPY, read_npy, read_npz
from .formats.pajek import is_pajek, read_pajek
from .formats.single_cell import read_tenx_folder
from .formats.vectors import VECTOR_TYPES, read_vectors
from .grid import Grid
from .opening import ZIP, Opened, opened
from .table import read_columns
from .text import Text

_CONVERT = "save the matrix as CSV, Parquet, Matrix Market or .npy"
_EXPORT = "networkx reads it, and its write_edgelist gives a file that can be read"
_UNSUPPORTED = (
    (rb"\x80[\x02-\x05]", "a Python pickle", _CONVERT),
    (rb"RD[AX][23]\n|X\n\0\0\0[\x02\x03]", "R's .rds or .RData", _CONVERT),
    (rb"\xd0\xcf\x11\xe0", "an old Excel .xls", "save it as .xlsx or CSV"),
    (rb"SQLite format 3", "an SQLite database", _CONVERT),
    (rb"CDF[\x01\x02\x05]", "NetCDF 3", _CONVERT),
    (rb"\$FL[23]@", "an SPSS file", _CONVERT),
    (rb"<stata_dta>", "a Stata file", _CONVERT),
    (rb"\0\0[\x08-\x0e][\x01-\x03]\0", "an IDX file", _CONVERT),
    (rb"[0-9]+ [0-9]+\n[^\0]*+\0", "word2vec's binary format", "save it as text"),
    (rb"\x28\xb5\x2f\xfd", "Zstandard", "unpack it first"),
    (rb"7z\xbc\xaf|Rar!\x1a", "a 7z or RAR archive", "unpack it first"),
    (rb"%PDF-|\x89PNG|\xff\xd8\xff", "a PDF or a picture", _CONVERT),
    (rb"version https://git-lfs", "a Git LFS pointer", "fetch the file that it stands for"),
    (rb"(?is)\s*+<(!doctype html|html)", "a web page", "the download may have failed"),
    (rb"(?s)\s*+<(\?xml.*<)?(graphml|gexf)", "GraphML or GEXF", _EXPORT),
    (rb"\s*+<\?xml", "XML", _CONVERT),
    (rb'(Creator "[^\n]*+\n)?\s*+graph\s*+\[', "GML", _EXPORT),
    (rb"\s*+(strict )?(di)?graph\b[^\n{]*+\{", "Graphviz's DOT", _EXPORT),
    (rb'\s*+(\[\s*+)?\{\s*+"|\s*+\[\s*+\[', "JSON", _CONVERT),
    (rb"(?i)(\s*+%[^\n]*+)*+\s*+@relation\s", "Weka's ARFF", _CONVERT),
    (rb"(?i)([^\n]*+\n){2}[rcpi][suhzr][ae] {9}[ 0-9]+\n\(", "Harwell-Boeing", _CONVERT),
)


def read_any(path: Path, options: ReadOptions) -> Dataset:
    """Return the dataset in a file or a 10x folder, using the reader that its format needs."""
    if path.is_dir():
        return read_tenx_folder(path, options)
    with opened(path, options) as source:
        dataset = _read_binary(source) or _read_text(as_text(source))
    if path.name.removesuffix(".gz") == "matrix.mtx" and any(path.parent.glob("barcodes.tsv*")):
        dataset.notes.append("its rows are features; the folder gives named cells as rows")
    return dataset


def _read_binary(source: Opened) -> Dataset | None:
    """Return the dataset if the file has a supported binary format, and otherwise None."""
    start = source.start
    if start.startswith(NPY):
        return read_npy(source)
    if start.startswith(ZIP):
        with zipfile.ZipFile(source.seekable()) as archive:
            names = archive.namelist()
        if "[Content_Types].xml" in names:
            return read_excel(source)
        if not all(name.endswith(".npy") for name in names):
            raise ValueError("this archive holds another; unpack it first")
        return read_npz(source)
    # HDF5's signature may follow a user block.
    is_hdf5 = any(start.startswith(HDF5, offset) for offset in (0, 512, 1024, 2048))
    if is_hdf5 or start.startswith(b"MATLAB 7.3"):
        return read_hdf5(source)
    if b"\0" in start and start.startswith((PARQUET, FEATHER)):
        return read_arrow(source)
    if start.startswith(b"MATLAB") or (source.suffix == ".mat" and b"\0" in start[:20]):
        return read_matlab(source)
    return read_vectors(source) if source.suffix in VECTOR_TYPES else None


def as_text(source: Opened) -> Text:
    """Return the source as text, or raise ValueError if it has a known but unsupported format."""
    for signature, name, remedy in _UNSUPPORTED:
        if re.match(signature, source.start) and source.options.encoding is None:
            raise ValueError(f"this is {name}, which is not supported; {remedy}")
    return Text(source)


def _read_text(text: Text) -> Dataset:
    reader = _text_reader(text)
    dataset = reader(text)
    if text.guessed_encoding and any(
        names is not None and names.dtype == object
        for names in (dataset.row_names, dataset.col_names)
    ):
        dataset.doubts.append(
            "not UTF-8, so names were read as Windows-1252; "
            f"{text.options.spell('encoding', 'cp1250')} or the like overrides that"
        )
    return dataset


def _text_reader(text: Text) -> Callable[[Text], Dataset]:
    """Return the reader for the text's format.

    Each format is tried only if the `format` option has one of the values listed beside it. Matrix
    Market is always tried.
    """
    given = text.options.format
    for recognises, reader, formats in (
        (is_market, read_market, (given,)),
        (is_pajek, read_pajek, (None, "edges")),
        (is_dimacs, read_dimacs, (None, "edges")),
        (is_networkx, read_networkx, (None, "edges")),
        (is_libsvm, read_libsvm, (None,)),
        (is_docword, read_docword, (None,)),
        (is_metis, read_metis, (None,)),
    ):
        if given in formats and recognises(text):
            return reader
    named = {"libsvm": read_libsvm, "metis": read_metis}
    return named.get(given or "", lambda text: read_columns(Grid(text)))
