"""UCI's bags of words: three lines of sizes, then a document, a word and a count on each line."""

from __future__ import annotations

import re

from ..cells import Request
from ..dataset import Dataset
from ..dialect import Dialect
from ..text import Text
from .coordinates import Layout


def is_docword(text: Text) -> bool:
    start = "\n".join(line[:80].strip() for line in text.head[:4])
    return bool(re.fullmatch(r"([0-9]{1,18}\n){3}[0-9]+[ \t]+[0-9]+[ \t]+\S+", start))


def read_docword(text: Text) -> Dataset:
    m, n, count = map(int, text.head[:3])
    layout = Layout(3, (m, n), count, Dialect(" ", 3), Request([2], [0, 1], are_nodes=True))
    return Dataset(layout.entries(text).to_csr(), "UCI bag of words")
