"""Keeping the stored tests true when what they have tested is renamed, merged or set aside."""

from collections.abc import Callable, Iterator, MutableMapping
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from nsf._adata.common import Data, frames, options, tables
from nsf._adata.results import params, records
from nsf.tl._colocalization import colocalization
from nsf.tl._differential import differential
from nsf.tl._distance import distance
from nsf.tl._neighborhood_genes import neighborhood_genes

Names = dict[str, list[str]]  # for each old one the new one, or several if it is parted

_TOOLS: list[Callable[..., Any]] = [neighborhood_genes, colocalization, distance]


def follow(data: Data, adata: AnnData, key: str, of: str, before: pd.Categorical, after: pd.Categorical) -> None:
    """Given the old and the new name of each fitted factor, or of each observation. `adata` is a table of `data`."""
    pairs = pd.DataFrame({"old": before, "new": after}).drop_duplicates().dropna().astype(str)
    is_split, is_merged = (pairs[side].duplicated(keep=False) for side in pairs)
    names = pairs.groupby("old")["new"].agg(list).to_dict()
    for tool, holder, slot in _tests(adata, key, of):
        holder[slot] = _relabelled(frames.loaded(holder[slot]), tool, _source(key, of), names)
    if of == "factors" and "enrichment" in (entry := adata.uns[key]):
        terms = entry.pop("enrichment")
        if (is_kept := terms["factor"].isin(pairs["old"][~(is_split | is_merged)])).any():
            entry["enrichment"] = _mapped(terms[is_kept], "factor", names)
        if not is_kept.all():
            options.tell("Factors that were merged or parted have other top genes. For their terms, run nsf.tl.enrich.")
    if (is_split | is_merged).any():
        repeat(data, adata, key, of)


def repeat(data: Data, adata: AnnData, key: str, of: str) -> None:
    """Run them again as they were called. One that no longer can be is removed."""
    table_key = next(name for name, own in data.tables.items() if own is adata) if tables.is_spatialdata(data) else None
    for tool, holder, slot in list(_tests(adata, key, of)):
        arguments = params.read(frames.loaded(holder.pop(slot).get("arguments", {})))
        if tool is colocalization and records.is_record(adata.uns.get(copy := f"{_source(key, of)}_co_occurrence")):
            del adata.uns[copy]
        try:
            tool(data, **arguments, key=key, table_key=table_key)
            options.tell(f"Ran tl.{tool.__name__} again, for the {of} as they are now.")
        except (ValueError, TypeError) as error:
            if tool is distance:
                adata.obs.drop(columns=slot, errors="ignore", inplace=True)
            cause = error if isinstance(error, ValueError) else "Not all its arguments are stored, so run it yourself."
            options.tell(f"The test of tl.{tool.__name__} no longer holds, and is removed. {cause}")


def _source(key: str, of: str) -> str:
    return f"X_{key}" if of == "factors" else f"{key}_{of[:-1]}"


def _tests(adata: AnnData, key: str, of: str) -> Iterator[tuple[Callable[..., Any], MutableMapping[str, Any], str]]:
    """Each with its tool, and where it is."""
    for tool in _TOOLS:
        if records.is_made_from(adata.uns.get(slot := f"{key}_{tool.__name__}"), _source(key, of)):
            yield tool, adata.uns, slot
    if frames.loaded(adata.uns[key].get("differential", {})).get("of") == of:
        adata.uns[key] = dict(adata.uns[key])  # a shallow copy of the AnnData may share it
        yield differential, adata.uns[key], "differential"


def _relabelled(record: dict[str, Any], tool: Callable[..., Any], source: str, names: Names) -> dict[str, Any]:
    if tool is differential:
        return record | {"table": _mapped(record["table"], "factor", names)}
    if tool is not distance:
        return record | {"table": _mapped(_mapped(record["table"], "group", names), "near", names)}
    arguments = params.read(record["arguments"])
    is_grouping, is_target = arguments.get("groupby") == source, record["to_column"] == source

    kind = "factor" if source.startswith("X_") else "label" if is_grouping else None

    def rows(table: pd.DataFrame) -> pd.DataFrame:
        table = _mapped(table, "name", names, table["of"] == kind)
        return _mapped(table, "group", names) if is_grouping else table

    for name in arguments.keys() & {"groups" * is_grouping, "to" * is_target}:
        arguments[name] = list(
            dict.fromkeys(new for old in frames.text(np.atleast_1d(arguments[name])) for new in names.get(old, [old]))
        )
    curves = record["curves"] | {"features": rows(record["curves"]["features"])}
    to = ", ".join(arguments["to"]) if is_target and "to" in arguments else record["to"]
    return record | {"table": rows(record["table"]), "curves": curves, "to": to, "arguments": arguments}


def _mapped(table: pd.DataFrame, column: str, names: Names, where: Any = True) -> pd.DataFrame:
    old = table[column].astype(object)
    return table.assign(
        **{column: old.mask(old.isin(names.keys()) & where, old.map({name: new[0] for name, new in names.items()}))}
    )
