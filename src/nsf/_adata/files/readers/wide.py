"""Counts in a text table with a column for each gene."""

from collections import Counter
from collections.abc import Collection, Sequence
from itertools import zip_longest
from pathlib import Path

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from nsf._adata.common import options
from nsf._adata.files import delimited
from nsf._adata.files.delimited import Table, is_number
from nsf._adata.files.readers import columns, join


def read(path: Path, ids: Sequence[columns.Spellings], *, not_features: Sequence[str] = ()) -> AnnData:
    """Sparse counts, with the ids in obs: each of several parts, or the candidates for the only one.

    The first of them names the rows. Columns of text and of row numbers are not features.
    """
    if (table := delimited.find(path, _is_header)) is None:
        raise ValueError(f"{path} has no header with the names of genes. Use the file that the instrument wrote.")
    if len(ids) > 1:
        places, others = columns.locate(table.names, ids, path), join.candidates(table, not_features)
    else:
        places, others = columns.locate_ids(table, [*ids[0], *not_features]), {}
    features, mark = _features(table, {*places, *others}), table.decimal_mark(is_whole=True)
    blocks, labels = [], []
    for chunk in table.chunks(places, mark):
        blocks.append(sparse.csr_matrix(_counts(chunk[features], mark, table)))
        labels.append(chunk[list(places)].apply(join.as_ids))
    obs = pd.concat(labels).rename(columns=places)
    var = pd.DataFrame(index=[table.names[place] for place in features])
    return AnnData(sparse.vstack(blocks, format="csr"), obs=obs.set_axis(obs.iloc[:, 0].to_numpy()), var=var)


def _is_header(row: list[str]) -> bool:
    words = sum(any(map(str.isalpha, field)) and not is_number(field) for field in row)
    words += not row[0] or row[0].startswith("...")  # the ids may have no name
    return len(row) > 1 and 2 * words > len(row) and not row[0].startswith("#") and not row[0].isdigit()


def _features(table: Table, others: Collection[int]) -> list[int]:
    features, empty = [], []
    for place, (name, *sample) in enumerate(zip_longest(table.names, *table.sample, fillvalue="")):
        if name and place not in others:
            fields = {field: n for field, n in Counter(sample).items() if field.lower() not in delimited.MISSING}
            n_words = sum(n for field, n in fields.items() if any(map(str.isalpha, field)) and not is_number(field))
            if not fields or name.lower() in delimited.TOTALS:
                empty.append(name)
            elif 2 * n_words <= sum(fields.values()):
                features.append(place)
    if table.sample and not features:
        raise ValueError(f"{table.path} has no column of counts. Export or copy it again.")
    if features and empty:
        options.tell(
            f"Left out the columns of {table.path} that have totals or no values: {options.listing(empty, 5)}."
        )
    return features


def _counts(chunk: pd.DataFrame, mark: str, table: Table) -> np.ndarray:
    is_numeric = all(dtype.kind in "iuf" for dtype in set(chunk.dtypes))
    if is_numeric and np.isfinite(counts := chunk.to_numpy(np.float32)).all():
        return counts
    return np.column_stack([table.numbers(column, mark) for _, column in chunk.items()]).astype(np.float32)
