"""A fit's sections and batches, under the names that `obs` has for them now."""

from collections import Counter
from typing import Any

import numpy as np
from anndata import AnnData

from nsf._adata.inputs import pieces
from nsf._adata.inputs.pieces import Groups


def renamed(adata: AnnData, key: Any, codes: np.ndarray, names: np.ndarray) -> Groups:
    """A group takes the label that all its observations have. If several would, their old names tell them apart."""
    old = np.asarray(names, object)
    if (labels := _labels(adata, key)) is None:
        return Groups(codes, old)
    label_of = _only(codes, labels.codes, len(old))
    new = np.where(label_of >= 0, labels.names[label_of], old)
    is_here = np.bincount(codes, minlength=len(old)) > 0
    everywhere, here = Counter(new), Counter(new[is_here])
    for code, name in enumerate(new):
        if (here if is_here[code] else everywhere)[name] > 1:
            new[code] = f"{name} ({old[code]})" if name != old[code] else f"{name} (at the fit)"
    return Groups(codes, new)


def codes_by_label(adata: AnnData, key: Any, codes: np.ndarray, names: np.ndarray, certain: np.ndarray) -> np.ndarray:
    """Each observation's group: that of the `certain` ones with its label, else the one of that name, else −1."""
    if (labels := _labels(adata, key)) is None:
        return np.full(len(codes), -1)
    by_name = {name: code for code, name in enumerate(names)}
    has_company = np.bincount(labels.codes[certain], minlength=len(labels.names)) > 0
    by_company = _only(labels.codes[certain], codes[certain], len(labels.names))
    return np.where(has_company, by_company, [by_name.get(name, -1) for name in labels.names])[labels.codes]


def _labels(adata: AnnData, key: Any) -> Groups | None:
    """None if the columns are gone, or have gaps."""
    try:
        return None if key is None else pieces.groups(adata, key, "")
    except (ValueError, TypeError):
        return None


def _only(groups: np.ndarray, values: np.ndarray, n_groups: int) -> np.ndarray:
    """The value that all members of each group have, or −1."""
    found = np.full(n_groups, -1)
    found[groups] = values
    found[groups[found[groups] != values]] = -1
    return found
