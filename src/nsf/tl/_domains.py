from collections.abc import Callable
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd
from anndata import AnnData

from nsf._adata import results
from nsf._adata.common import Data, Seed, options, tables
from nsf._adata.results import Result, columns, flags, occurrence
from nsf._adata.results.labels import write
from nsf._core.analysis.domains import composition
from nsf._core.analysis.domains.batches import Batches
from nsf._core.model.factors import Factors
from nsf._core.runtime import threads
from nsf._core.runtime.arrays import ranks
from nsf._core.runtime.isolation import undisturbed
from nsf._core.space import geometry

if TYPE_CHECKING:
    from nsf._core.analysis.domains.consensus import Domains

MOST_DOMAINS = 200  # the work grows with the square of the number
_LEAST_SHARE = 0.002  # of the counts: a smaller factor may be a remnant that only its prior has shaped
_WIDEST = 10  # the rounds grow with its square
_FIELD = 50  # observations; a smaller section is a field of view, which is expected to lie in one region


def domains(
    adata: Data,
    n_domains: int | Literal["auto"] | None = None,
    *,
    scale: float = 1.0,
    across_batches: bool = True,
    key: str | None = None,
    table_key: str | None = None,
    rng: Seed = 0,
    n_jobs: int | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Divide the tissue into domains: regions that are made of the same factors in the same proportions.

    The factors are averaged over neighbors, the farther the more these differ: a little for spots, and more for single
    cells, where a domain is a mixture of cell types. The domains are the consensus of many clusterings of those
    averages, and of the size factors. All sections of a fit share them. If they would mostly be the sections, the fit
    needs a `batch_key`. Factors that are :func:`set aside <nsf.tl.set_aside>` take no part. The counts are not read.

    Parameters
    ----------
    adata
        Holds a fit.
    n_domains
        How many. By default, or with `"auto"`, a number up to 30 is chosen and logged. Where there is no pattern
        there is one domain, whatever the number, unless `scale` is 0.
    scale
        The width of the neighborhoods, relative to the one that the data suggest. Try 0.5 for finer niches, and 2 or 3
        for broader regions. It goes from 0, no averaging, to 10. If the number is chosen, a larger scale also asks more
        of each further domain.
    across_batches
        In a fit with `batch_key`, look for the kinds of region that the batches have in common, such as tumor and
        stroma: what mostly tells batches apart counts less, and the factors that only one batch has count as one. Pass
        `False` if the sections or batches are different parts of an organ, whose own regions you want.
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
        from nsf._core.analysis.domains import consensus as core

    result = results.read(adata, key, table_key).kept
    asked, seed = None if n_domains is None or n_domains == "auto" else n_domains, options.seed(rng)
    if not (isinstance(scale, Real) and 0 <= scale <= _WIDEST):
        raise ValueError(f"scale must be a number from 0 to {_WIDEST}, not {scale!r}. The default is 1.")
    columns.check_labels(result.adata, result.key, "domains")
    tables.check_copy(result.adata, copy=copy)
    measured = result.size_factors > 0
    if not measured.any():
        raise ValueError("None of these observations has counts, so they have no domains. Keep some that do.")

    with threads.using(n_jobs):
        locations = _locations(result, measured)
        if asked is not None:
            _check_number(asked, len(locations.points))
        parts = _composition(result, measured, locations, across_batches=across_batches)
        find = partial(core.find, parts, locations.graph, scale=float(scale), seed=seed)
        found = find(asked if parts.has_pattern or not scale else 1)
        if across_batches:
            found = _in_common(result, locations, found, find if asked is None else None)
        labels, confidence = np.full(len(measured), -1), np.zeros(len(measured))
        unsorted = found.labels[locations.of_observation]
        labels[measured] = ranks(-np.bincount(unsorted))[unsorted]
        confidence[measured] = found.confidence[locations.of_observation]
        if not measured.all():
            _fill_in(labels, result.coordinates(), result.sections.codes)
            labels[result.left_out] = -1

    n_found = int(labels.max()) + 1
    _report(asked, n_found, has_pattern=parts.has_pattern)
    if len(flagged := flags.technical(result.table).index):
        options.tell(
            f"The domains also rest on {options.listing(flagged, 5)}, which may be technical. See tl.set_aside."
        )
    record = {"n_domains": n_found, "auto_n_domains": asked is None, "n_rounds": found.n_rounds, "seed": seed}
    record |= {"scale": float(scale), "across_batches": bool(across_batches)}
    adata = tables.writable(result.adata, copy=copy)
    column = pd.Categorical.from_codes(labels, pd.Index([str(i + 1) for i in range(n_found)], dtype=object))
    write(adata, result, "domains", column, confidence, record)
    return adata if copy else None


def _locations(result: Result, measured: np.ndarray) -> geometry.Locations:
    coords, sections = result.coordinates()[measured], result.model.sections[result.rows[measured]]
    return geometry.locate(coords, sections, len(result.model.section_names))


def _composition(
    result: Result, measured: np.ndarray, locations: geometry.Locations, *, across_batches: bool
) -> composition.Composition:
    fit, table, params = result.fit, result.table, result.params
    factors, size_factors = result.factors(measured), result.size_factors[measured]
    if fit.nonnegative and not result.members.any(1).all():  # the depth, too, is without what is set aside
        size_factors = size_factors * factors.depths / result.as_fitted.factors(measured).depths
    factors = replace(factors, fit=replace(fit, loadings=fit.loadings * ~fit.is_background))  # it is in no share
    # A spatial prior makes any factor somewhat smooth, so there the counts must have shown it too.
    had_prior = table["spatial"] | params["auto_n_spatial"]
    credible = ~(had_prior & (table["spatial_share"] == 0)) & (table["share"] > _LEAST_SHARE)
    knows_noise = params["likelihood"] != "gaussian" if fit.nonnegative else np.isfinite(fit.dispersion).any()
    if knows_noise and not params["auto_n_factors"]:  # "auto" keeps no factor that is noise
        credible &= composition.exceeds_noise(factors, size_factors)
    batches = result.model.batches[factors.rows] * bool(across_batches)
    private = _private(factors, batches, result.model.depths[factors.rows])
    by_location = Batches.at(locations, batches)
    background = table["share"][fit.is_background].sum()
    return composition.of(factors, size_factors, locations, by_location, credible.to_numpy(), private, background)


def _private(factors: Factors, batches: np.ndarray, depths: np.ndarray) -> np.ndarray:
    """Which factors only one batch has. None if all, whose sum would be the same everywhere."""
    if not (factors.fit.nonnegative and np.ptp(batches)):
        return np.zeros(len(factors.totals), bool)
    shared = occurrence.of(factors.summed(batches, int(batches.max()) + 1, depths))["shared"]
    private = ~shared & shared.any()
    if private.sum() > 1:
        options.tell(
            f"The {private.sum()} factors that only one batch has count as one. To tell them apart, pass "
            "across_batches=False."
        )
    return private


def _check_number(n_domains: int, n_locations: int) -> None:
    options.check_whole("n_domains", n_domains, 1, MOST_DOMAINS, or_auto=True)
    if n_domains > n_locations:
        raise ValueError(f"n_domains={n_domains} is more than the {n_locations} distinct locations. Ask for fewer.")


def _fill_in(labels: np.ndarray, coords: np.ndarray, sections: np.ndarray) -> None:
    """An observation with no counts takes the domain of the nearest one in its section that has some."""
    for section in np.unique(sections[labels < 0]):
        known, unknown = ((sections == section) & side for side in (labels >= 0, labels < 0))
        if known.any():
            labels[unknown] = labels[known][geometry.nearest(coords[known], coords[unknown], 1)[1][:, 0]]


def _report(asked: int | None, n_found: int, *, has_pattern: bool) -> None:
    nothing = "No division of the tissue predicts its spots" if has_pattern else "No spatial pattern exceeds noise"
    if asked is None:
        chosen = f"Chose {n_found} domains. For more or fewer, pass n_domains."
        options.tell(chosen if n_found > 1 else f"{nothing}, so it is all 1 domain.")
    elif n_found == 1 < asked and not has_pattern:
        options.warn(
            f"{nothing}, so it is all 1 domain and not {asked}. If you expected more, check the coordinates; or if "
            "there are only a few counts in each spot, use larger bins. scale=0 groups the observations without space."
        )
    elif n_found < asked:
        options.warn(
            f"The factors tell only {n_found} of the {asked} domains apart. Ask for fewer, or leave out n_domains."
        )


def _in_common(
    result: Result, locations: geometry.Locations, found: "Domains", find: Callable[[int], "Domains"] | None
) -> "Domains":
    """Domains that do not just follow the samples. `find` gives fewer, if their number is free."""
    samples, rows = result.samples.codes[result.size_factors > 0], locations.of_observation
    if not _follow(samples, found.labels[rows]):
        return found
    if len(result.model.batch_names) == 1 and len(samples) >= _FIELD * len(np.unique(samples)):
        raise ValueError(
            "The domains would mostly be the sections, whose factors differ. For the regions that they have in common, "
            f"fit again with batch_key={result.params['library_key']!r}, or with the column of the patients. If the "
            "sections are different parts of an organ, pass across_batches=False."
        )
    # Without a shared factor, fewer domains would only join what has nothing in common.
    may_join = len(result.model.batch_names) > 1 and np.any(result.table.get("shared", True))
    number = int(found.labels.max()) + 1 if may_join else 1
    while find is not None and (number := 3 * number // 4) > 1:
        if not _follow(samples, (coarser := find(number)).labels[rows]):
            return coarser
    options.warn(
        "These domains mostly follow the samples, which have few regions in common: see `n_samples` in "
        f"nsf.get.domains.{' Fewer domains may be ones that they share.' * (find is None)}"
    )
    return found


def _follow(samples: np.ndarray, labels: np.ndarray) -> bool:
    """Whether the samples tell most of what there is to know of the domains, or the domains of the samples."""
    from sklearn.metrics import normalized_mutual_info_score

    return bool(np.ptp(samples) and normalized_mutual_info_score(samples, labels, average_method="min") > 0.5)
