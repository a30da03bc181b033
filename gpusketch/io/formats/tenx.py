"""Single-cell counts from 10x Genomics, with cells as rows."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from ...backends.structures import Array
from ..dataset import Dataset, ReadOptions
from ..opening import opened
from ..text import Text
from .containers import as_checked_csr
from .groups import as_names, is_group, loaded
from .market import is_market, read_market


def is_tenx_folder(folder: Path) -> bool:
    return any(path.name.removesuffix(".gz").endswith("matrix.mtx") for path in folder.iterdir())


def read_tenx_folder(folder: Path, options: ReadOptions) -> Dataset:
    """Return the counts in a 10x folder, from its files of entries, barcodes and features.

    The three files' names may have a prefix, as in GEO's downloads.
    """

    def find(*endings: str) -> Path:
        found = [
            path
            for path in sorted(folder.iterdir())
            if path.name.removesuffix(".gz").endswith(endings)
        ]
        if len({path.name.removesuffix(".gz") for path in found}) != 1:
            raise ValueError(
                f"{folder}: a 10x folder holds one {endings[0]}; this has {len(found)}"
            )
        return found[0]

    def rows(path: Path) -> list[list[str]]:
        with opened(path, options) as source:
            lines = (line for block in Text(source).blocks() for line in block.lines())
            return [line.split("\t") for line in lines if line.strip()]

    path = find("matrix.mtx")
    cells = rows(find("barcodes.tsv"))
    features = rows(find("features.tsv", "genes.tsv"))
    with opened(path, options) as source:
        text = Text(source)
        if not is_market(text):
            raise ValueError("this is not Matrix Market")
        matrix = read_market(text, transposed=True).matrix
        barcodes = np.array([row[0] for row in cells], object)
        genes = np.array([row[:2][-1] for row in features], object)
        types = np.array(["".join(row[2:3]) for row in features], object)
        return _tenx(matrix, "10x folder", barcodes, genes, types, options)


def tenx_groups(file: Any) -> list[str]:
    """Return the names of the HDF5 groups that hold a 10x matrix.

    Version 3 of the format has one such group, and version 2 has one for each genome.
    """
    parts = {"barcodes", "data", "indices", "indptr", "shape"}
    return [name for name, node in file.items() if is_group(node) and parts <= {*node}]


def read_tenx_h5(file: Any, options: ReadOptions) -> Dataset:
    groups = tenx_groups(file)
    if len(groups) > 1 and options.key not in groups:
        raise ValueError(f"there are several genomes; {options.spell('key', groups[0])} picks one")
    group = file[options.key if options.key in groups else groups[0]]

    def strings(name: str) -> Array:
        return as_names(loaded(group[name]))

    # The file's features-by-cells CSC arrays are also those of a cells-by-features CSR matrix.
    arrays = tuple(loaded(group[part]) for part in ("data", "indices", "indptr"))
    matrix = as_checked_csr(sp.csr_array(arrays, tuple(group["shape"][()][::-1])))
    if "features" in group:
        features = strings("features/name")
        types = strings("features/feature_type")
    else:
        features = strings("gene_names")
        types = None
    return _tenx(matrix, "10x HDF5 file", strings("barcodes"), features, types, options)


def _tenx(
    matrix: Any, kind: str, cells: Array, features: Array, types: Array | None, options: ReadOptions
) -> Dataset:
    """Return the named matrix, keeping only the features of the type that `key` names, if any."""
    if matrix.shape != (len(cells), len(features)):
        raise ValueError(
            f"the matrix has {matrix.shape[0]:,} cells and {matrix.shape[1]:,} features, but "
            f"{len(cells):,} and {len(features):,} are named"
        )
    dataset = Dataset(matrix, kind, cells, features, notes=["took cells for rows"])
    if types is None:
        return dataset
    known = list(dict.fromkeys(types))
    if options.key in known:
        kept = types == options.key
        dataset.matrix = matrix[:, kept]
        dataset.col_names = features[kept]
    elif options.key is not None:
        raise ValueError(f"no features of the type {options.key!r} among {known}")
    elif len(known) > 1:
        dataset.doubts.append(
            f"kept features of {len(known)} types, {', '.join(known[:5])}; "
            f"{options.spell('key', known[0])} keeps one"
        )
    return dataset
