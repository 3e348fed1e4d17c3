from collections.abc import Iterator
from itertools import combinations
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
from anndata import AnnData

from nsf._adata.common import Columns, Data, frames, options
from nsf._adata.inputs import kinds
from nsf._adata.inputs.labels import spelled
from nsf._adata.results import keys, records
from nsf._adata.results.tissue import Tissue
from nsf._core.runtime import threads
from nsf._core.runtime.arrays import by_code

if TYPE_CHECKING:
    from nsf._adata.results.study import Study

_USUAL_RINGS, _MOST_RINGS = 15, 100


def colocalization(
    adata: Data,
    groupby: str | None = None,
    *,
    of: Literal["labels", "factors"] | None = None,
    max_distance: float | None = None,
    n_rings: int | None = None,
    min_cells: int = 20,
    sample_key: Columns | None = None,
    condition: str | None = None,
    reference: str | float | None = None,
    covariates: Columns | None = None,
    paired: bool = False,
    spatial_key: Columns | None = None,
    library_key: Columns | None = None,
    key: str | None = None,
    table_key: str | None = None,
    n_jobs: int | None = None,
) -> pd.DataFrame:
    """Which groups, or which factors, lie together or apart, and at which distances.

    The pairs in each ring of distance are compared with what they would be if one group were shifted over the tissue
    at random, with all of its clumps. That is expected in two ways: from the tissue's area, and from the other groups
    around. The nearer one counts. So neither a crowded region nor a group that fills its own clumps makes a finding.

    Parameters
    ----------
    adata
        Has coordinates. Only factors need a fit.
    groupby
        A column of `obs`; by default the labels of :func:`~nsf.tl.cell_types`.
    of
        `"factors"` takes each factor's share of each observation, as for spots that hold several cells. That is the
        default if there are no labels. The first ring, at distance 0, is then the spot itself.
    max_distance
        In the unit of the coordinates. By default 30 times the spacing, or a third of the tissue's width.
    n_rings
        Of equal width, which is at least the spacing. By default 15, if there is room for so many.
    min_cells
        A smaller group is left out, with a message.
    sample_key, condition, reference, covariates, paired, spatial_key, library_key, key, table_key, n_jobs
        As in :func:`~nsf.tl.neighborhood_genes`.

    Returns
    -------
    A row for each `group`, each other one `near` it, and each `distance`, which is the middle of a ring. `log2_ratio`
    is of the pairs that are seen to those that are expected, and 0 if they lie between the two expectations. Then come
    `pvalue`, and `padj` (Benjamini-Hochberg over all rows). With a condition, the ratio is that in `condition` less
    that in `reference`. Writes the table to `uns["nsfh_colocalization"]["table"]`, with the fit's key for `nsfh`, for
    :func:`~nsf.pl.colocalization`. For a categorical column and no condition, the ratios also go to
    `uns[f"{groupby}_co_occurrence"]` for `squidpy.pl.co_occurrence`, unless squidpy's own are there.

    Examples
    --------
    >>> list(nsf.tl.colocalization(fitted).columns)
    ['group', 'near', 'distance', 'log2_ratio', 'pvalue', 'padj']
    """
    options.check_whole("min_cells", min_cells, 2)
    if of is not None:
        options.check_choice("of", of, ("labels", "factors"))
    if of == "factors" and groupby is not None:
        raise ValueError("of='factors' takes no `groupby`. Leave one of them out.")
    with threads.using(n_jobs):
        from scipy.stats import false_discovery_control

        from nsf._adata.results.study import Study

        tissue = Tissue.read(adata, "colocalization", **options.among(locals(), Tissue.read))
        groupby, edges = (
            None if of == "factors" else tissue.label_column(groupby),
            _edges(tissue, max_distance, n_rings),
        )
        if of_factors := of == "factors" or (of is None and groupby is None and tissue.result is not None):
            shares, names, edges = (factors := tissue.factors()).to_numpy(), factors.columns, np.append(-1, edges)
            if len(names) < 2:
                raise ValueError("Factors need a nonnegative fit with two or more. Run nsf.tl.nsfh, or pass `groupby`.")
        else:
            labels = kinds.read(tissue.adata, groupby, tissue.rows)
            is_group = kinds.large_enough(labels, groupby, min_cells)
            shares, names = kinds.members(labels)[:, is_group], labels.names[is_group]
        study = Study.read(tissue, shares, sample_key, condition, reference, covariates, paired=paired)
        distances = tissue.spacing * (edges[:-1] + edges[1:]).clip(0) / 2
        rows = pd.MultiIndex.from_product([names, names, distances], names=["group", "near", "distance"])
        parts = list(_tables(tissue, study, shares, edges, rows.to_frame(index=False)))
    where = "in two samples or more" + " of each condition" * study.compares if study.plan else "in one section"
    if not any(map(len, parts)):
        raise ValueError(f"No two groups occur together {where}. Check `groupby`, `library_key` and `sample_key`.")
    table = pd.concat(parts)
    if lacking := sorted(set(combinations(names, 2)) - set(zip(table["group"], table["near"], strict=True))):
        options.tell(f"Pairs that do not occur together {where} are left out: {options.listing(lacking, 5)}.")
    table["padj"] = false_discovery_control(table["pvalue"])
    arguments = options.among(locals(), colocalization) | {"of": "factors" if of_factors else "labels"}
    table = tissue.save(table, [f"X_{tissue.key}" if of_factors else groupby], arguments)
    if not of_factors and not study.compares:
        _for_squidpy(tissue.adata, groupby, table, tissue.spacing * edges, distances)
    return table


def _edges(tissue: Tissue, max_distance: float | None, n_rings: int | None) -> np.ndarray:
    """Of the rings, in spacings."""
    from nsf._core.analysis.nearby.colocalization import USUAL_DISTANCE

    if n_rings is not None:
        options.check_whole("n_rings", n_rings, 1, _MOST_RINGS)
    if max_distance is None:
        farthest = max(min(USUAL_DISTANCE, tissue.width / 3), 1.5, n_rings or 0)
    else:
        farthest = tissue.length("max_distance", max_distance, n_rings or 1)
    return np.linspace(0, farthest, (n_rings or int(np.clip(farthest / 1.5, 1, _USUAL_RINGS))) + 1)


def _tables(
    tissue: Tissue, study: "Study", shares: Any, edges: np.ndarray, names: pd.DataFrame
) -> Iterator[pd.DataFrame]:
    from nsf._core.analysis.differential import Estimates
    from nsf._core.analysis.nearby.colocalization import Pairs, pairs, weaker

    def of_unit(rows: np.ndarray) -> Pairs | None:
        sections = [rows[own] for own in by_code(tissue.sections.codes[rows]) if len(own)]
        sections = [own for own in sections if np.ptp(tissue.points[own], axis=0).any()]
        found = (
            np.array(pairs(tissue.points[own], shares[own] if len(own) < shares.shape[0] else shares, edges))
            for own in sections
        )
        return Pairs(*sum(found, np.zeros(()))) if sections else None

    units = list(map(of_unit, study.by_unit(np.arange(len(tissue.rows)))))
    if study.plan is None:
        found = [(dict[str, str](), each.estimates()) for each in units if each]
    else:
        found = list(study.contrasts([each.effects() if each else None for each in units]))
    for columns, both in found:
        ratios, pvalues = weaker(Estimates(*np.reshape(both, (3, 2, -1))))
        yield names.assign(**columns, log2_ratio=ratios, pvalue=pvalues).dropna(subset="pvalue")


def _for_squidpy(adata: AnnData, groupby: Any, table: pd.DataFrame, edges: np.ndarray, distances: np.ndarray) -> None:
    column, slot = frames.lookup(adata.obs, groupby, "obs", "groupby"), f"{groupby}_co_occurrence"
    is_free = records.is_record(adata.uns[slot]) if slot in adata.uns else keys.is_name(slot)
    if is_free and isinstance(column.dtype, pd.CategoricalDtype):
        names = spelled(column.cat.categories)
        ratios = table.set_index(["group", "near", "distance"])["log2_ratio"]
        ratios = ratios.reindex(pd.MultiIndex.from_product([names, names, distances])).to_numpy()
        occurrence = 2 ** ratios.reshape(len(names), len(names), -1)
        adata.uns[slot] = {"occ": occurrence, "interval": edges, "made_from": [str(groupby)]}
