"""The names of a fit's slots, and whether they are free."""

import re
from collections.abc import Mapping
from itertools import zip_longest
from typing import Any

import pandas as pd
from anndata import AnnData

DERIVED = {  # by the entry that a tool adds to `uns[key]`
    "domains": [("obs", "domain"), ("obs", "domain_confidence"), ("uns", "domain_colors")],
    "all_totals": [("varm", "all_loadings"), ("varm", "all_totals"), ("var", "all_spatial_importance")],
    "cell_types": [("obs", "label"), ("obs", "label_confidence"), ("uns", "label_colors")],
    "purified": [("layers", "purified"), ("obs", "foreign_share")],
}


def is_fit(entry: Any) -> bool:
    """Whether a value of `uns` is a fit."""
    return isinstance(entry, Mapping) and "format_version" in entry and not {"model", "elbo"}.isdisjoint(entry)


def check(adata: AnnData, key: Any) -> None:
    """Refuse a key that cannot be saved, or whose slots belong to something else."""
    check_name(key, "key_added")
    if key.endswith("_all") and is_fit(other := adata.uns.get(key.removesuffix("_all"))) and "all_totals" in other:
        raise ValueError(f"adata.varm['{key}_loadings'] holds what tl.extend has written. Choose another key_added.")
    if key in adata.uns and not is_fit(adata.uns[key]):
        raise ValueError(f"adata.uns[{key!r}] holds something that is not an nsf fit. Choose another key_added.")
    taken = [f"adata.{slot}[{name!r}]" for slot, name in of_fit(key) if name in getattr(adata, slot)]
    if taken and not (key in adata.uns or _has_importance(adata, key) or key in ("nsfh", "nsf")):
        raise ValueError(f"{taken[0]} is not from an nsf fit. Remove it, or choose another key_added.")
    for slot, name in [*of_fit(key), ("uns", key)]:
        check_case(adata, slot, name)


def of_fit(key: str) -> list[tuple[str, str]]:
    """The slots that a fit writes beside `uns[key]`, each with its name."""
    arrays = [("obsm", f"X_{key}"), ("varm", f"{key}_loadings"), ("varm", f"{key}_batch_effects")]
    return [*arrays, ("obs", f"{key}_spatial_importance"), ("var", f"{key}_spatial_importance")]


def has_remains(adata: AnnData, key: str) -> bool:
    """Whether those slots are a fit's. anndata.concat drops `uns`, and keeps the rest."""
    return key in adata.uns or (_has_importance(adata, key) and f"X_{key}" in adata.obsm)


def _has_importance(adata: AnnData, key: str) -> bool:
    return any(f"{key}_spatial_importance" in frame for frame in (adata.obs, adata.var))


def label_names(types: pd.DataFrame) -> pd.Index:
    """The labels that the codes stand for, given `uns[key]["cell_types"]`: the types, and then "unknown"."""
    return pd.Index([*types.index[~types["extra"]], "unknown"], dtype=object).unique()


def is_name(key: Any) -> bool:
    """Whether every format can save it as a key."""
    return isinstance(key, str) and re.fullmatch(r"(?!__)\w[\w.-]*", key) is not None


def check_name(key: Any, argument: str) -> None:
    """Refuse a key that some format cannot save."""
    if not is_name(key):
        raise ValueError(f"{argument}={key!r} cannot be saved everywhere. Use only letters, digits and '_', '.', '-'.")


def derived(key: str, mark: str) -> dict[str, str]:
    """The names that a tool writes beside a fit, each with its slot."""
    return {f"{key}_{suffix}": slot for slot, suffix in DERIVED[mark]}


def check_derived(adata: AnnData, key: str, mark: str) -> None:
    """Refuse those names if they cannot be saved."""
    for name, slot in derived(key, mark).items():
        check_case(adata, slot, name)


def write_derived(adata: AnnData, key: str, mark: str, *values: Any) -> None:
    """In the order of `derived`. Those that get no value are removed."""
    for (name, slot), value in zip_longest(derived(key, mark).items(), values):
        if value is not None:
            getattr(adata, slot)[name] = value
        elif name in getattr(adata, slot):
            del getattr(adata, slot)[name]


def check_case(adata: AnnData, slot: str, name: str) -> None:
    """Refuse a new key that would keep a SpatialData from being saved."""
    twins = [other for other in getattr(adata, slot) if other != name and str(other).lower() == name.lower()]
    if twins and "spatialdata_attrs" in adata.uns:
        raise ValueError(
            f"A SpatialData cannot be saved with keys that differ only in case, as {name!r} and {twins[0]!r} in the "
            f"table's {slot} would. Rename the old one, or choose another key for the result."
        )
