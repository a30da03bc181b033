"""Parquet files, Arrow's files (Feather) and streams, and folders of parts in those formats."""

from __future__ import annotations

import re
from pathlib import Path
from urllib.parse import unquote

import numpy as np
import pyarrow as pa

from ..dataset import Dataset, ReadOptions
from ..frame import Batches, Frame
from ..opening import Opened, naming, opened, parsed_by_library
from ..table import read_columns

_PARQUET, _FEATHER, _STREAM = "Parquet file", "Feather file", "Arrow stream"
_KINDS = {b"PAR1": _PARQUET, b"ARROW1": _FEATHER, b"\xff\xff\xff\xff": _STREAM}
_PART_SUFFIXES = (".parquet", ".parq", ".pq", ".arrow", ".arrows", ".feather", ".ipc")
_BATCH_ROWS = 1 << 14


def arrow_kind(start: bytes) -> str | None:
    """Return the name of the format with which a file starts, or None if it is none of these."""
    kinds = (kind for signature, kind in _KINDS.items() if start.startswith(signature))
    return next(kinds, None) if b"\0" in start else None


def read_arrow(source: Opened) -> Dataset:
    with parsed_by_library(arrow_kind(source.start) or _PARQUET):
        frame = Frame(_batches(source), source.options)
        dataset = read_columns(frame)
    index, kept = frame.range_index, dataset.row_numbers
    # The range is stale if another program has changed the number of rows since.
    is_telling = index and len(index) == frame.rows and index != range(frame.rows)
    if index and is_telling and dataset.row_names is kept:
        names = np.arange(index.start, index.stop, index.step)
        dataset.row_names = names if kept is None else names[kept]
        dataset.notes.append("took pandas's index for ids")
    return dataset


def _batches(source: Opened) -> Batches:
    from pyarrow import parquet

    kind = arrow_kind(source.start)
    if kind is None:
        raise ValueError("this is neither Parquet nor Arrow")
    try:
        if kind == _STREAM:
            for batch in pa.ipc.open_stream(source.file):
                yield batch, source.share_read()
        elif kind == _FEATHER:
            file = pa.ipc.open_file(source.seekable())
            for number in range(count := file.num_record_batches):
                yield file.get_batch(number), (number + 1) / count
        else:
            file = parquet.ParquetFile(source.seekable())
            rows = 0
            for batch in file.iter_batches(_BATCH_ROWS):
                rows += len(batch)
                yield batch, rows / max(file.metadata.num_rows, rows, 1)
    except (pa.ArrowInvalid, OSError) as error:
        if "Exceeded size limit" in str(error):
            raise ValueError(
                "it is damaged, or beyond pyarrow's limit of a million columns or row groups; "
                "store each row as one vector instead"
            ) from error
        raise ValueError(f"a damaged or incomplete {kind}: {error}") from error


def parts_in(folder: Path) -> list[Path]:
    """Return the Parquet and Arrow files under a folder, with part-2 before part-10.

    Writers keep their own records under names that begin with a point or an underscore, and Hugging
    Face's library leaves the results of its transformations in files named cache.
    """
    paths = (path.relative_to(folder) for path in folder.rglob("*"))
    parts = [
        path
        for path in paths
        if path.suffix.lower() in _PART_SUFFIXES
        and not any(name.startswith((".", "_")) and "=" not in name for name in path.parts)
        and not path.name.startswith("cache-")
        and not (folder / path).is_dir()
    ]
    return sorted(parts, key=lambda path: re.sub(r"\d+", lambda n: n[0].zfill(20), str(path)))


def read_parts(folder: Path, parts: list[Path], options: ReadOptions) -> Dataset:
    """Return the parts as one table. `key` keeps those whose paths in the folder begin with it."""
    with naming(folder), parsed_by_library("part"):
        if (folder / "_delta_log").is_dir():
            raise ValueError("a Delta table keeps deleted rows in its parts; export it as Parquet")
        chosen = [path for path in parts if path.as_posix().startswith(options.key or "")]
        if not chosen:
            raise ValueError(f"no part's name begins with {options.key!r}; the first is {parts[0]}")
        dataset = read_columns(Frame(_joined(folder, chosen, options), options))
    dataset.notes.insert(0, f"joined {len(chosen):,} parts, from {chosen[0]} to {chosen[-1]}")
    splits = {re.split(r"[-/.]", path.as_posix())[0] for path in chosen}
    if "train" in splits and len(splits) > 1:
        dataset.doubts.append(
            f"joined the splits {', '.join(sorted(splits)[:5])}; "
            f"{options.spell('key', 'train')} picks one"
        )
    return dataset


def _joined(folder: Path, parts: list[Path], options: ReadOptions) -> Batches:
    """Yield the parts' batches. A folder named like year=2020 adds a column of text."""
    for number, path in enumerate(parts):
        partitions = [unquote(name).split("=", 1) for name in path.parent.parts if "=" in name]
        with opened(folder / path, options) as source:
            for batch, share in _batches(source):
                for name, value in partitions:
                    if name not in batch.schema.names:
                        batch = batch.append_column(name, pa.repeat(value, len(batch)))
                yield batch, (number + share) / len(parts)
