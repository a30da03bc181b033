"""LIBSVM text. scikit-learn parses it, and this module locates any cell that it refuses."""

from __future__ import annotations

import io
import re

import numpy as np
import scipy.sparse as sp

from ...core.limits import check_projected
from ..cells import Growing, narrowed
from ..dataset import Dataset
from ..text import Block, Text

_NUMBER = r"[-+]?(?:\d++\.?\d*+|\.\d++)(?:[eE][-+]?\d++)?"
_ROW = re.compile(rf"\s*+{_NUMBER}\s++(?:qid:\d++\s++)?\d++:{_NUMBER}(?:\s|$)")
_FEATURELESS = re.compile(rf"\s*+(#.*|{_NUMBER}\s*)?")


def is_libsvm(text: Text) -> bool:
    return bool(_ROW.match(next((row for row in text.head if not _FEATURELESS.fullmatch(row)), "")))


def read_libsvm(text: Text) -> Dataset:
    """Return the sparse matrix and its labels. Features count from 1 unless an index is 0."""
    from sklearn.datasets import load_svmlight_file

    arrays = Growing(), Growing(), Growing(), Growing()
    held = 0
    for block in text.blocks():
        try:
            part, labels = load_svmlight_file(io.BytesIO(block.content), zero_based=True)
        except (ValueError, OverflowError) as error:
            raise ValueError(_locate_error(block) or str(error)) from error
        pieces = part.data, narrowed(part.indices), np.diff(part.indptr), labels
        held += sum(piece.nbytes for piece in pieces)
        check_projected("Reading this file", held, block.share)
        for array, more in zip(arrays, pieces, strict=True):
            array.extend(more)
    values, indices, counts, labels = (array.finish() for array in arrays)
    if not len(labels):
        raise ValueError("the file holds no data")
    first = 1 if len(indices) > 0 and indices.min() > 0 else 0
    indices -= first
    shape = len(labels), int(indices.max(initial=0)) + 1
    matrix = sp.csr_array((values, indices, narrowed(np.r_[0, np.cumsum(counts)])), shape)
    return Dataset(matrix, "LIBSVM", labels=labels, notes=[f"features count from {first}"])


def _locate_error(block: Block) -> str | None:
    """Return a message with the line and column of the block's first bad cell, or None."""
    for number, line in zip(block.numbers, block.lines(), strict=True):
        last = -1
        for column, cell in enumerate(line.partition("#")[0].split()):
            match = re.fullmatch(rf"(\d{{1,9}}|qid):{_NUMBER}" if column else _NUMBER, cell)
            index = int(match[1]) if match and column and match[1] != "qid" else None
            if not match or (index is not None and index <= last):
                expected = "index:value with rising indices" if column else "a numeric label"
                return f"line {number}, column {column + 1}: expected {expected}; got {cell[:40]!r}"
            if index is not None:
                last = index
    return None
