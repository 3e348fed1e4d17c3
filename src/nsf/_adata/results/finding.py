"""Finding a stored fit, and lining it up with the AnnData as it is now. Every reader starts here."""

from typing import Any

import numpy as np
from anndata import AnnData

from nsf._adata.common import frames, options, tables
from nsf._adata.inputs import coordinates
from nsf._adata.inputs.layout import Layout
from nsf._adata.inputs.pieces import are_there
from nsf._adata.results import factor_store, keys, params, stored, ties
from nsf._adata.results.alignment import Fingerprints
from nsf._adata.results.extension import Extension
from nsf._adata.results.migration import migrate
from nsf._adata.results.result import Extended, Result
from nsf._adata.results.stored import StaleError


def read(data: tables.Data, key: str | None, table_key: str | None, *, all_genes: bool = False) -> Result:
    """Find a fit, and make sure that it still applies. The only fit needs no key. `all_genes` needs `tl.extend`."""
    adata = tables.table(data, table_key)
    fits = {name: entry for name, entry in adata.uns.items() if keys.is_fit(entry)}
    if not fits:
        raise options.MissingKeyError(
            f"There is no fit{'' if key is None else f' {key!r}'} in adata.uns. Run nsf.tl.nsfh(adata) first."
        )
    if key is None and len(fits) > 1:  # what anndata.concat has left of some does not count
        applying = [name for name in fits if applies(adata, name)]
        if len(applying) != 1:
            raise options.MissingKeyError(f"There are several fits: {options.listing(fits)}. Choose one with `key`.")
        (key,) = applying
    key = next(iter(fits)) if key is None else key
    options.lookup(fits, key, "the fits in adata.uns", "key")
    result = lined_up(adata, key, all_genes=all_genes)
    if result.fault:
        options.warn(result.fault)
    return result.named()


def fit_or_remains(adata: AnnData, key: str | None) -> tuple[str, Result | None, dict[str, Any]]:
    """The key, the fit if one still applies, and the keys of the places that it, or what is left of it, supplies."""
    fits = [name for name, entry in adata.uns.items() if keys.is_fit(entry)]
    named = fits if key is None else [key] * bool(fits)
    remains = [name for name in named if name in fits and not applies(adata, name)]
    if len(remains) < len(named):
        result = read(adata, key, None)
        return result.key, result, {"spatial_key": result.params["spatial_key"]}
    if len(remains) != 1:
        return key or "nsfh", None, {"spatial_key": "spatial"}
    arguments = params.read(frames.loaded(adata.uns[remains[0]].get("params", {})))
    left = {k: arguments.get(k) for k in ("library_key", "batch_key") if are_there(adata, arguments.get(k))}
    spatial_key = arguments.get("spatial_key", "spatial")
    left["spatial_key"] = spatial_key if coordinates.present(adata, spatial_key) else "spatial"
    return remains[0], None, left


def layout_of(data: tables.Data, adata: AnnData, result: Result | None, usual: dict[str, Any], **given: Any) -> Layout:
    """By the keys that are given. A fit, and the `usual` keys of `fit_or_remains`, supply the others."""
    places = [options.plain(given.get(name)) or usual.get(name) for name in ("spatial_key", "library_key", "batch_key")]
    return Layout.read(data, adata, places, spatial=True, usual=(result.sections, result.batches) if result else ())


def applies(adata: AnnData, key: str) -> bool:
    """Whether more than the remains of a fit are there."""
    try:
        lined_up(adata, key)
    except StaleError:
        return False
    return True


def lined_up(adata: AnnData, key: str, *, all_genes: bool = False) -> Result:
    """The fit that has this key, or else a `StaleError`."""
    entry = migrate(factor_store.loaded(adata.uns[key]), key)
    model = stored.load(entry, key)

    def stale(cause: str) -> StaleError:
        return StaleError(f"The fit {key!r} no longer applies to this AnnData: {cause}. Fit again, or use tl.project.")

    factors, loadings = adata.obsm.get(f"X_{key}"), adata.varm.get(f"{key}_loadings")
    if factors is None or loadings is None:
        raise stale(f"obsm['X_{key}'] or varm['{key}_loadings'] is gone")
    rows, certain = model.obs.locate(Fingerprints.of(factors, adata.obs_names))
    if (rows < 0).any():
        raise stale(f"{(rows < 0).sum():,} observations were not in it, or their rows of obsm['X_{key}'] were changed")
    ties.place_empty(adata, model, params.read(entry["params"]), rows, certain)
    origins, certain = model.var.locate(Fingerprints.of(loadings, adata.var_names))
    if (lost := ~certain & np.asarray(loadings).any(1)).any():
        if (origins[lost] < 0).any():
            raise stale(f"{lost.sum():,} genes were not in it, or their rows of varm['{key}_loadings'] were changed")
        raise stale(f"{lost.sum():,} genes have the loadings of others, and only their old names could tell them apart")
    in_fit = np.full(len(model.var.values), -1)
    in_fit[model.genes] = np.arange(len(model.genes))
    columns = np.flatnonzero(certain & (in_fit[origins] >= 0))
    if not len(columns):
        raise stale("none of its genes is left")
    if not all_genes:
        return Result(adata, key, entry, model, rows, columns, in_fit[origins[columns]])
    extension, genes = Extension.read(adata, key, entry), np.where(certain, in_fit[origins], -1)
    return Extended(adata, key, entry, model, rows, np.arange(adata.n_vars), genes, extension)
