"""Keeping the stored tests true when what they have tested is renamed, merged or set aside."""

from collections.abc import Callable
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

Record = dict[str, Any]
Names = dict[str, list[str]]  # for each old one the new one, or several if it is parted

_TOOLS: dict[str, Callable[..., Any]] = {
    tool.__name__: tool for tool in (colocalization, neighborhood_genes, distance, differential)
}


def follow(data: Data, adata: AnnData, key: str, of: str, before: pd.Categorical, after: pd.Categorical) -> None:
    """Given the old and the new name of each fitted factor, or of each observation. `adata` is a table of `data`."""
    pairs = pd.DataFrame({"old": before, "new": after}).drop_duplicates().dropna().astype(str)
    is_regrouped = pairs["old"].duplicated(keep=False) | pairs["new"].duplicated(keep=False)
    names, source, stale = pairs.groupby("old")["new"].agg(list).to_dict(), _source(key, of), []
    for tool, record in records.of_fit(adata, key).items():
        arguments = params.read(record.get("arguments", {}))
        is_tested = _tests(record, key, of)
        is_design = any(source in str(arguments.get(name)) for name in ("condition", "covariates", "formula"))
        if is_tested:
            record = _relabelled(record | {"arguments": arguments}, tool, source, names)
        if arguments.get("condition") == source and "reference" in arguments:
            reference = _new(arguments["reference"], names)[0]
            record = record | {"arguments": params.read(record["arguments"]) | {"reference": reference}}
        if is_tested or is_design:
            records.replace(adata, key, tool, record)
        stale += [tool] * bool(is_design or (is_tested and is_regrouped.any()))
    if of == "factors" and "enrichment" in (entry := adata.uns[key]):
        terms = entry.pop("enrichment")
        if (is_kept := terms["factor"].isin(pairs["old"][~is_regrouped])).any():
            entry["enrichment"] = _mapped(terms[is_kept], "factor", names)
        if not is_kept.all():
            options.tell("Factors that were merged or parted have other top genes. For their terms, run nsf.tl.enrich.")
    _repeat(data, adata, key, stale)


def repeat_of_factors(data: Data, adata: AnnData, key: str) -> None:
    """Those that have tested the factors."""
    _repeat(data, adata, key, [tool for tool, own in records.of_fit(adata, key).items() if _tests(own, key, "factors")])


def _repeat(data: Data, adata: AnnData, key: str, tools: list[str]) -> None:
    """As they were called. All are removed first, so that none stays if it fails or is interrupted."""
    table_key = next(name for name, own in data.tables.items() if own is adata) if tables.is_spatialdata(data) else None
    stored = records.of_fit(adata, key)
    for tool in tools:
        records.replace(adata, key, tool, None)
    for tool in tools:
        try:
            _TOOLS[tool](data, **params.read(stored[tool].get("arguments", {})), key=key, table_key=table_key)
            options.tell(f"Ran tl.{tool} again, since what it had tested has changed.")
        except (ValueError, TypeError) as error:
            cause = error if isinstance(error, ValueError) else "Not all its arguments are stored, so run it yourself."
            options.tell(f"The test of tl.{tool} no longer holds, and is removed. {cause}")


def _source(key: str, of: str) -> str:
    return f"X_{key}" if of == "factors" else f"{key}_{of[:-1]}"


def _tests(record: Record, key: str, of: str) -> bool:
    return record.get("of") == of or records.is_made_from(record, _source(key, of))


def _relabelled(record: Record, tool: str, source: str, names: Names) -> Record:
    if tool == "differential":
        return record | {"table": _mapped(record["table"], "factor", names)}
    if tool != "distance":
        return record | {"table": _mapped(_mapped(record["table"], "group", names), "near", names)}
    arguments, to = dict(record["arguments"]), record["to"]
    is_grouping = arguments.get("groupby") == source
    kind = "factor" if source.startswith("X_") else "label" if is_grouping else None

    def rows(table: pd.DataFrame) -> pd.DataFrame:
        table = _mapped(table, "name", names, table["of"] == kind)
        return _mapped(table, "group", names) if is_grouping else table

    if is_grouping and "groups" in arguments:
        arguments["groups"] = _new(arguments["groups"], names)
    if record["to_column"] == source and "to" in arguments:
        arguments["to"] = _new(arguments["to"], names)
        to = ", ".join(arguments["to"])
    curves = record["curves"] | {"features": rows(record["curves"]["features"])}
    return record | {"table": rows(record["table"]), "curves": curves, "to": to, "arguments": arguments}


def _new(old: Any, names: Names) -> list[str]:
    return list(dict.fromkeys(new for each in frames.text(np.atleast_1d(old)) for new in names.get(each, [each])))


def _mapped(table: pd.DataFrame, column: str, names: Names, where: Any = True) -> pd.DataFrame:
    old, firsts = table[column].astype(object), {name: new[0] for name, new in names.items()}
    return table.assign(**{column: old.mask(old.isin(firsts.keys()) & where, old.map(firsts))})
