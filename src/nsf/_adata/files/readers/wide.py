"""Counts in a text table with a column for each gene."""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from itertools import zip_longest
from pathlib import Path

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from nsf._adata.common import options
from nsf._adata.files import numbers, text
from nsf._adata.files.readers import columns, identifiers


def read(path: Path, ids: Sequence[columns.Spellings], *, not_features: Sequence[str] = ()) -> AnnData:
    """Sparse counts, with the ids in obs: each of several parts, or all candidates for the only one.

    Columns of text and of row numbers are not features.
    """
    if (table := text.table(path, _is_header)) is None:
        raise ValueError(f"{path} has no header with the names of genes. Use the file that the instrument wrote.")
    if len(ids) > 1:
        places, others = columns.locate(table, ids), identifiers.candidates(table, not_features)
    else:
        places, others = columns.locate_ids(table, [*ids[0], *not_features]), {}
    features = _features(table, [*places, *others])
    mark = numbers.decimal_mark(table, is_whole=True)
    blocks, labels, last = [], [], max(places)
    for chunk in columns.chunks(table):
        blocks.append(sparse.csr_matrix(_counts(chunk, features, mark, table)))
        rows = (record.split(text.SEPARATOR, last + 1) for _, record in chunk)
        labels += [[numbers.identifier(row[place].strip(), mark) for place in places] for row in rows]
    obs = pd.DataFrame(labels, columns=list(places.values())).rename(index=str)
    var = pd.DataFrame(index=[table.names[place] for place in features])
    return AnnData(sparse.vstack(blocks, format="csr"), obs=obs, var=var)


def _is_header(row: list[str]) -> bool:
    words = sum(any(map(str.isalpha, field)) and not numbers.is_number(field) for field in row)
    words += not row[0] or row[0].startswith("...")  # the ids may have no name
    return len(row) > 1 and 2 * words > len(row) and not row[0].startswith("#") and not row[0].isdigit()


def _features(table: text.Table, others: Sequence[int]) -> list[int]:
    features, empty = [], []
    for place, (name, *sample) in enumerate(zip_longest(table.names, *table.sample(), fillvalue="")):
        if name and place not in others:
            is_number = [numbers.is_number(field) for field in set(sample) if not numbers.is_missing(field)]
            if not is_number:
                empty.append(name)
            elif 2 * sum(is_number) >= len(is_number):
                features.append(place)
    if not features:
        raise ValueError(f"{table.path} has no column of counts. Export or copy it again.")
    if empty:
        options.tell(f"Left out the columns that have no values in {table.path}: {options.listing(empty, 5)}.")
    return features


def _counts(chunk: list[text.Line], features: list[int], mark: str, table: text.Table) -> np.ndarray:
    records = [record for _, record in chunk]
    for dtype in (np.int32, np.float32) if mark == "." else (np.int32,):  # whole numbers parse several times faster
        # Older NumPy only warns when it cuts off a fraction.
        with suppress(ValueError, DeprecationWarning), warnings.catch_warnings(action="error"):
            counts = np.loadtxt(records, dtype, comments=None, delimiter=text.SEPARATOR, usecols=features, ndmin=2)
            if np.isfinite(counts).all():
                return counts.astype(np.float32)
    # The slow way reads other spellings, and names what it cannot read.
    counts = np.empty((len(chunk), len(features)), np.float32)
    for row, (line, record) in zip(counts, chunk, strict=True):
        fields = text.fields(record)
        row[:] = [numbers.value(fields[place], mark) for place in features]
        if not (is_finite := np.isfinite(row)).all():
            place = features[is_finite.argmin()]
            raise columns.not_a_number(table, line, table.names[place], fields[place])
    return counts
