import numpy as np
import pandas as pd
from anndata import AnnData

from nsf._adata import coordinates, keys, options, results, tables
from nsf._adata.options import Seed
from nsf._adata.results import Result
from nsf._adata.tables import Data
from nsf._core.runtime import threads
from nsf._core.runtime.isolation import undisturbed
from nsf._core.space import geometry

_FLOOR = 0.015  # added to shares before the logarithm, so that traces of a factor do not count
_LEAST_Z = 4.0
_LEAST_SHARE = 0.002


def domains(
    adata: Data,
    n_domains: int | None = None,
    *,
    key: str | None = None,
    table_key: str | None = None,
    rng: Seed = 0,
    n_jobs: int | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Divide the tissue into domains: regions that are made of the same factors in the same proportions.

    The factors are averaged over neighbors, as far as the data ask for: a little for spots, and more for single cells,
    where a domain is a mixture of cell types. The domains are the consensus of many clusterings of those averages. All
    sections of a fit share them. The counts are not read.

    Parameters
    ----------
    adata
        Holds a fit.
    n_domains
        How many. By default a number up to 30 is chosen, and is logged. It is 1 where there is no spatial pattern.
    key, table_key
        Which fit.
    rng
        The seed of the clusterings.
    n_jobs
        Cores to use; by default all. The result does not depend on it.
    copy
        Return a copy, and leave `adata` as it is.

    Returns
    -------
    `None`, or the copy. Writes `obs["nsfh_domain"]`, a categorical from `"1"` (the largest) on, and
    `obs["nsfh_domain_confidence"]`: the share of the clusterings' votes that this domain got there, from 0 to 1.
    `uns["nsfh"]["domains"]` records how they were made. The names start with the fit's key.

    Examples
    --------
    >>> nsf.tl.domains(fitted, 5)
    >>> list(fitted.obs["nsfh_domain"].cat.categories)
    ['1', '2', '3', '4', '5']
    """
    with undisturbed():
        from nsf._core.analysis import domains as core

    result = results.read(adata, key, table_key)
    column, seed = f"{result.key}_domain", options.seed(rng)
    options.check_jobs(n_jobs)
    for name in (column, f"{column}_confidence"):
        keys.check_case(result.adata, "obs", name)
    tables.check_copy(result.adata, copy=copy)
    coords = coordinates.read(result.adata, result.params["spatial_key"])
    sections, measured = result.model.sections[result.rows], result.model.size_factors[result.rows] > 0
    if not measured.any():
        raise ValueError("None of these observations has counts, so they have no domains. Keep some that do.")

    with threads.using(n_jobs):
        locations = geometry.locate(coords[measured], sections[measured], len(result.model.section_names))
        n_locations = len(locations.points)
        if n_domains is not None:
            options.check_whole("n_domains", n_domains, 1, min(n_locations, core.MOST))
        values, has_pattern = _values(result, measured, locations)
        found = core.find(values, locations.graph, n_domains or (None if has_pattern else 1), seed)
        labels, confidence = np.full(len(measured), -1), np.zeros(len(measured))
        labels[measured] = _by_size(found.labels[locations.of_observation])
        if has_pattern or not found.labels.any():  # clusterings also agree on how to divide noise
            confidence[measured] = found.confidence[locations.of_observation]
        _fill_in(labels, coords, sections)

    n_found = int(labels.max()) + 1
    _report(n_domains, n_found, has_pattern=has_pattern)
    record = {"n_domains": n_found, "auto_n_domains": n_domains is None, "n_rounds": found.n_rounds, "seed": seed}
    adata = tables.writable(result.adata, copy=copy)
    adata.obs[column] = pd.Categorical.from_codes(labels, pd.Index([str(i + 1) for i in range(n_found)], dtype=object))
    adata.obs[f"{column}_confidence"] = confidence
    adata.uns.pop(f"{column}_colors", None)  # scanpy's, for the domains before these
    adata.uns[result.key] = result.entry | {"domains": record}
    return adata if copy else None


def _values(result: Result, measured: np.ndarray, locations: geometry.Locations) -> tuple[np.ndarray, bool]:
    """What each location is made of, without the factors that are scattered; and whether there is a pattern at all."""
    fit, table = result.fit, result.table
    factors = fit.factors(result.posterior.take(measured))
    # Where neighbors are unrelated, Moran's I over six of them has a variance of about 1 / 3n.
    patterned = locations.morans_i(factors) * np.sqrt(3 * len(locations.points)) > _LEAST_Z
    # A spatial prior makes any factor somewhat smooth, so there the counts must have shown it too.
    shown = ~table["spatial"] | (table.get("spatial_share", 1) > 0)
    has_pattern = bool((patterned & shown & (table["share"] > _LEAST_SHARE)).any())
    if fit.nonnegative:
        factors *= fit.loadings.sum(0)
        factors /= factors.sum(1, keepdims=True)
        values = np.log(factors + _FLOOR, out=factors)
    else:
        values = factors * np.linalg.norm(fit.loadings, axis=0)
    return locations.average(values[:, patterned] if has_pattern else values), has_pattern


def _by_size(labels: np.ndarray) -> np.ndarray:
    return np.argsort(np.argsort(-np.bincount(labels), kind="stable"))[labels]


def _fill_in(labels: np.ndarray, coords: np.ndarray, sections: np.ndarray) -> None:
    """An observation with no counts takes the domain of the nearest one in its section that has some."""
    for section in np.unique(sections[labels < 0]):
        known, unknown = ((sections == section) & side for side in (labels >= 0, labels < 0))
        if known.any():
            labels[unknown] = labels[known][geometry.nearest(coords[known], coords[unknown], 1)[1][:, 0]]


def _report(asked: int | None, n_found: int, *, has_pattern: bool) -> None:
    nothing = "No factor has a spatial pattern" if not has_pattern else "No division of the tissue predicts its spots"
    if asked is None:
        chosen = f"Chose {n_found} domains. For more or fewer, pass n_domains."
        options.tell(chosen if n_found > 1 else f"{nothing}, so it is all 1 domain.")
    elif n_found > 1 and not has_pattern:
        options.warn(
            f"{nothing}, so these {n_found} domains only divide noise. Leave out n_domains to get a single one. If you "
            "expected more, check that the coordinates belong to these observations."
        )
    elif n_found < asked:
        options.warn(
            f"The factors tell only {n_found} of the {asked} domains apart. Ask for fewer, or leave out n_domains."
        )
