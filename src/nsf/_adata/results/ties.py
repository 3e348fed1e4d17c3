"""Rows that the fingerprints leave in doubt: equal values, new names, and an order that does not tell."""

from contextlib import suppress
from typing import Any

import numpy as np
from anndata import AnnData

from nsf._adata.inputs import coordinates, counts
from nsf._adata.results import groups, params
from nsf._adata.results.stored import Stored
from nsf._core.space.search import nearest

_ROUNDING = 1e-5


def place_empty(
    adata: AnnData, model: Stored, arguments: dict[str, Any], rows: np.ndarray, certain: np.ndarray
) -> None:
    """Mend the `rows` of observations without counts, which all have the factors 0.

    The fit has for each the prediction at its place, so it is found again by its section, its batch and its place.
    """
    if not len(lost := np.flatnonzero(~certain & (model.size_factors[rows] == 0))):
        return
    field, empty = model.fit.field, np.flatnonzero(model.size_factors == 0)
    coords = None if field is None else coordinates.numeric(adata, arguments["spatial_key"])
    knows_places = field is not None and coords is not None and coords.shape[1:] == field.points.shape[1:]
    sections = groups.codes_by_label(
        adata, arguments["library_key"], model.sections[rows], model.section_names, certain
    )
    batches = groups.codes_by_label(adata, arguments["batch_key"], model.batches[rows], model.batch_names, certain)
    best = np.full(len(rows), np.inf)
    for section, batch in np.unique([model.sections[empty], model.batches[empty]], axis=1).T:
        theirs = empty[(model.sections[empty] == section) & (model.batches[empty] == batch)]
        own = lost[np.isin(sections[lost], [section, -1]) & np.isin(batches[lost], [batch, -1])]
        gaps, found = np.zeros((len(own), 1)), np.zeros((len(own), 1), int)
        if knows_places and coords is not None and len(own) and np.isfinite(coords[own]).all():
            predicted = model.fit.at(coords[own].astype(float), np.full(len(own), section)).mean
            gaps, found = nearest(model.fit.posterior.mean[theirs], predicted, 1)
        is_better = gaps[:, 0] < best[own]
        rows[own[is_better]], best[own[is_better]] = theirs[found[is_better, 0]], gaps[is_better, 0]


def tell_genes_apart(
    adata: AnnData, model: Stored, arguments: dict[str, Any], origins: np.ndarray, certain: np.ndarray
) -> None:
    """Mend the `origins` of genes with equal loadings by their totals, which hold while all observations are there."""
    hashes = model.var.values[model.genes]
    has_loadings = np.isin(model.var.values[origins], hashes[model.fit.loadings.any(1)])
    lost = np.flatnonzero(~certain & (origins >= 0) & has_loadings)
    if not len(lost) or adata.n_obs != len(model.size_factors):
        return
    with suppress(ValueError):  # the counts are gone
        ignored = ~np.isin(np.arange(adata.n_vars), lost)
        totals = counts.find(adata, ignored=ignored, **params.counts_arguments(arguments, adata)).totals.by_gene
        is_free, expected = ~np.isin(model.genes, origins[certain]), model.gene_totals
        for column in lost:
            fits = is_free & (hashes == model.var.values[origins[column]])
            if len(found := np.flatnonzero(fits & np.isclose(expected, totals[column], _ROUNDING))):
                origins[column], certain[column], is_free[found[0]] = model.genes[found[0]], True, False
