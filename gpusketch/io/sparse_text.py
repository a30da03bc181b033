"""Matrix Market and LIBSVM text. SciPy and scikit-learn parse; this guards and explains."""

from __future__ import annotations

import io
import re

import scipy.sparse as sp

from ..inputs.limits import check_fits
from .binary import as_checked_csr
from .dataset import Dataset

BANNER = re.compile(r"\s*%%?MatrixMarket", re.IGNORECASE)
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_LIBSVM_START = re.compile(
    rf"(?:\s*#.*\n|\s*{_NUMBER}[ \t]*\n)*\s*{_NUMBER}[ \t]+(?:qid:\d+[ \t]+)?\d+:{_NUMBER}(?:\s|$)"
)


def looks_like_libsvm(text: str) -> bool:
    return bool(_LIBSVM_START.match(text[:10_000]))


def read_matrix_market(text: str) -> Dataset:
    from scipy.io import mminfo, mmread

    banner, _, body = text.lstrip().partition("\n")
    content = f"%%MatrixMarket {' '.join(banner.lower().split()[1:])}\n{body}\n".encode()
    try:
        m, n, entries, layout, field, _ = mminfo(io.BytesIO(content))
    except OverflowError as error:
        raise ValueError(f"the header declares an absurd size: {error}") from error
    check_fits(f"The declared {m:,} x {n:,} matrix with {entries:,} entries", 8 * (entries + m))
    cells = {"pattern": 0, "complex": 2}.get(field, 1) + 2 * (layout == "coordinate")
    _check_entry_lines(text, cells, integers=field == "integer")
    matrix = mmread(io.BytesIO(content), spmatrix=False)
    return Dataset(as_checked_csr(matrix) if sp.issparse(matrix) else matrix, "Matrix Market")


def _check_entry_lines(text: str, cells: int, *, integers: bool) -> None:
    """The parser stops quietly at the first character of a line that it does not expect."""
    sizes = re.search(r"^[ \t]*\d.*$", text, re.MULTILINE)
    number = r"[-+]?\d++" if integers else _NUMBER
    good = rf"[ \t]*+(?:(?:{number})(?:[ \t]++(?:{number})){{{cells - 1}}}[ \t]*+)?"
    start = sizes.end() if sizes else 0
    end = re.compile(rf"(?:\n{good}(?=\n|$))*+").match(text, start).end()  # type: ignore[union-attr]
    if end < len(text):
        line = text[end + 1 :].partition("\n")[0].split()
        column = next(
            (c for c, cell in enumerate(line) if not re.fullmatch(number, cell)),
            min(len(line), cells),
        )
        where = f"line {text.count(chr(10), 0, end) + 2}, column {column + 1}"
        raise ValueError(f"{where}: expected {cells} numbers; got {' '.join(line)[:60]!r}")


def read_libsvm(text: str) -> Dataset:
    from sklearn.datasets import load_svmlight_file

    try:
        matrix, labels = load_svmlight_file(io.BytesIO(text.encode()))
    except (ValueError, OverflowError) as error:
        for number, line in enumerate(text.split("\n"), 1):
            last = -1
            for column, cell in enumerate(line.partition("#")[0].split()):
                match = re.fullmatch(rf"(\d{{1,9}}|qid):{_NUMBER}" if column else _NUMBER, cell)
                index = int(match[1]) if match and column and match[1] != "qid" else None
                if not match or (index is not None and index <= last):
                    expected = "index:value with rising indices" if column else "a numeric label"
                    raise ValueError(
                        f"line {number}, column {column + 1}: expected {expected}; got {cell!r}"
                    ) from error
                last = last if index is None else index
        raise ValueError(str(error)) from error
    first = 0 if re.search(r"\s0:", text) else 1
    return Dataset(
        sp.csr_array(matrix), "LIBSVM", labels=labels, notes=[f"features count from {first}"]
    )
