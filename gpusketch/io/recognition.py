"""The choice of a file's reader, by its content or, for formats with no signature, its name."""

from __future__ import annotations

import re
import zipfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

from .dataset import Dataset, ReadOptions
from .formats.arrow import arrow_kind, parts_in, read_arrow, read_parts
from .formats.dimacs import is_dimacs, read_dimacs
from .formats.docword import is_docword, read_docword
from .formats.excel import read_excel
from .formats.expression import is_gct, is_geo_series, read_gct, read_geo_series
from .formats.hdf5 import HDF5, read_hdf5
from .formats.json_lines import is_json_lines, read_json_lines
from .formats.libsvm import is_libsvm, read_libsvm
from .formats.market import is_market, read_market
from .formats.matlab import read_matlab
from .formats.metis import is_metis, read_metis
from .formats.networkx import is_networkx, read_networkx
from .formats.numpy_files import NPY, read_npy, read_npz
from .formats.pajek import is_pajek, read_pajek
from .formats.tensors import is_safetensors, read_safetensors
from .formats.tenx import is_tenx_folder, read_tenx_folder
from .formats.vectors import VECTOR_TYPES, read_vectors
from .formats.zarr_store import is_zarr, read_zarr_folder, read_zarr_zip
from .grid import Grid
from .opening import ZIP, Opened, naming, opened, zipped_format
from .table import read_columns
from .text import Text

_CONVERT = "save the matrix as CSV, Parquet, Matrix Market or .npy"
_EXPORT = "networkx reads it, and its write_edgelist gives a file that can be read"
_SERIES = "download the series matrix instead"
_JSON = re.compile(rb'\s*+(\[\s*+)?\{\s*+"|\s*+\[\s*+\[')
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
    (rb"(?i)(\s*+%[^\n]*+)*+\s*+@relation\s", "Weka's ARFF", _CONVERT),
    (rb"\^(DATABASE|SERIES|PLATFORM|SAMPLE|DATASET|Annotation)\b", "GEO's SOFT", _SERIES),
    (rb"(?i)([^\n]*+\n){2}[rcpi][suhzr][ae] {9}[ 0-9]+\n\(", "Harwell-Boeing", _CONVERT),
)


def read_any(path: Path, options: ReadOptions) -> Dataset:
    """Return the dataset in a file or a folder, using the reader that its format needs."""
    if path.is_dir():
        return _read_folder(path, options)
    with opened(path, options) as source:
        reader = _binary_reader(source)
        if reader not in (None, read_excel):
            options.refuse("skip_lines", what="a binary file")
        dataset = reader(source) if reader else _read_text(as_text(source))
    if path.name.removesuffix(".gz") == "matrix.mtx" and any(path.parent.glob("barcodes.tsv*")):
        dataset.notes.append("its rows are features; the folder gives named cells as rows")
    return dataset


def _read_folder(folder: Path, options: ReadOptions) -> Dataset:
    with naming(folder):
        options.refuse("skip_lines", what="a folder")
    if is_zarr(folder):
        return read_zarr_folder(folder, options)
    if is_tenx_folder(folder):
        return read_tenx_folder(folder, options)
    if parts := parts_in(folder):
        return read_parts(folder, parts, options)
    raise ValueError(
        f"{folder}: this folder is no Zarr store, and holds neither Parquet or Arrow files nor "
        "10x's matrix.mtx; name a file in it"
    )


def _binary_reader(source: Opened) -> Callable[[Opened], Dataset] | None:
    """Return the reader for the file's binary format, or None if it has none that is supported."""
    start = source.start
    if start.startswith(NPY):
        return read_npy
    if start.startswith(ZIP):
        with zipfile.ZipFile(source.seekable()) as archive:
            names = archive.namelist()
        kind = zipped_format(names)
        if kind is None:
            raise ValueError("this archive holds another; unpack it first")
        if kind == "zarr":
            return partial(read_zarr_zip, members=names)
        return read_excel if kind == "excel" else read_npz
    # HDF5's signature may follow a user block.
    is_hdf5 = any(start.startswith(HDF5, offset) for offset in (0, 512, 1024, 2048))
    if is_hdf5 or start.startswith(b"MATLAB 7.3"):
        return read_hdf5
    if arrow_kind(start):
        return read_arrow
    if start.startswith(b"MATLAB") or (source.suffix == ".mat" and b"\0" in start[:20]):
        return read_matlab
    if source.suffix in VECTOR_TYPES:
        return read_vectors
    return read_safetensors if is_safetensors(start) else None


def as_text(source: Opened) -> Text:
    """Return the source as text, or raise ValueError if it has a known but unsupported format."""
    if source.options.encoding or source.options.skip_lines:
        return Text(source)
    for signature, name, remedy in _UNSUPPORTED:
        if re.match(signature, source.start):
            raise ValueError(f"this is {name}, which is not supported; {remedy}")
    text = Text(source)
    if _JSON.match(source.start) and not is_json_lines(text):
        raise ValueError(
            "this is one JSON document, which is not supported; write JSON lines, with an object "
            "for each row"
        )
    return text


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
        (is_json_lines, read_json_lines, (None, "table", "edges")),
        (is_gct, read_gct, (None, "table")),
        (is_geo_series, read_geo_series, (None, "table")),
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
