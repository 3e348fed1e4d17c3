"""The last results of the tools that need no fit, each in a slot of `uns` beside the fit's."""

from collections.abc import Mapping
from typing import Any

from anndata import AnnData

from nsf._adata.common import frames, options, tables


def is_record(value: Any) -> bool:
    """Whether one of those tools has written it."""
    return isinstance(value, Mapping) and "made_from" in value


def is_made_from(value: Any, source: str) -> bool:
    """Whether it is one that rests on a column of `obs`, or an entry of `obsm`."""
    return is_record(value) and source in list(frames.loaded(value["made_from"]))


def read(data: tables.Data, tool: str, key: str | None, table_key: str | None) -> dict[str, Any]:
    """The only one needs no key."""
    adata = tables.table(data, table_key)
    found = {
        name.removesuffix(f"_{tool}"): value
        for name, value in adata.uns.items()
        if str(name).endswith(f"_{tool}") and is_record(value)
    }
    if not found:
        raise options.MissingKeyError(f"There is no result to draw. Run nsf.tl.{tool} first.")
    only = next(iter(found)) if key is None and len(found) == 1 else key
    return frames.loaded(options.lookup(found, only, f"the results of tl.{tool}", "key"))


def of_fit(adata: AnnData, key: str) -> dict[str, dict[str, Any]]:
    """By their tools: those that are stored under a fit's key, and then its comparison of samples."""
    slots = {tool: adata.uns.get(f"{key}_{tool}") for tool in ("colocalization", "neighborhood_genes", "distance")}
    found = {tool: value for tool, value in slots.items() if is_record(value)}
    return frames.loaded(found | {tool: adata.uns[key][tool] for tool in adata.uns[key].keys() & {"differential"}})


def replace(adata: AnnData, key: str, tool: str, record: dict[str, Any] | None) -> None:
    """One of `of_fit`. `None` removes it, with what its tool has written beside it."""
    if tool == "differential":
        entry = {name: value for name, value in adata.uns[key].items() if name != tool}
        adata.uns[key] = entry if record is None else entry | {tool: record}
    elif record is not None:
        adata.uns[f"{key}_{tool}"] = record
    else:
        source = frames.loaded(adata.uns.pop(f"{key}_{tool}")["made_from"])[:1]
        if tool == "colocalization" and is_record(adata.uns.get(for_squidpy := f"{source[0]}_co_occurrence")):
            del adata.uns[for_squidpy]
        elif tool == "distance" and f"{key}_distance" in adata.obs:
            del adata.obs[f"{key}_distance"]


def remove(adata: AnnData, source: str) -> None:
    """Those that were made from a column of `obs`, or an entry of `obsm`, which is about to be replaced."""
    for name in [name for name, value in adata.uns.items() if is_made_from(value, source)]:
        del adata.uns[name]
