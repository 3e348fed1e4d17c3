"""The flow of a fit: check, search a sample, grow, fit, summarize. Each kind of fit calls the stages that it needs.

Unmeasured observations and genes with no counts take no part, and are filled in at the end.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from nsf._core import finishing
from nsf._core.methods import footprint, start
from nsf._core.methods.checkpoint import Checkpoint, Resumable
from nsf._core.methods.mefisto.solver import MefistoSolver
from nsf._core.methods.neighbors import coarse
from nsf._core.methods.neighbors.solver import NeighborsSolver
from nsf._core.methods.start import Start
from nsf._core.methods.training import FULL, KNOWN, Effort, Interrupted, Job, Mefisto, Solver, train
from nsf._core.model.dataset import Dataset
from nsf._core.model.definition import FREE_NUGGET, SMOOTH, Model
from nsf._core.model.fitted import Fit
from nsf._core.reference.atlas import Atlas
from nsf._core.reference.calibration import Calibration, calibrate, weighted
from nsf._core.reference.matching import gene_weights
from nsf._core.runtime import memory, threads
from nsf._core.runtime.jit import announcing_compilation
from nsf._core.selection import errors
from nsf._core.selection.assessment import assess
from nsf._core.selection.found import Found
from nsf._core.selection.growth import grow
from nsf._core.selection.search import search
from nsf._core.spill import finding
from nsf.methods import Inducing, Neighbors


@contextmanager
def _running() -> Iterator[None]:
    """The limits on threads must be set again, since importing this file has loaded OpenMP."""
    with threads.renewed(), announcing_compilation():
        yield


@_running()
def factorize(whole: Dataset, model: Model, job: Job) -> Fit:
    """The paper's models, with factors that are given by number or searched for."""
    model = with_numbers(whole, model, job)
    data, checkpoint, found = whole.without_empty(), Checkpoint(whole, model, job), None
    effort = KNOWN
    if model.searches:
        found = checkpoint.kept(Found, partial(search, data, model, job.seed, job.label))
        found = grow(data, found, job.label, checkpoint.keep, background=model.seeks_spill)
        model, first = found.applied(model, data)
        _check_memory(whole, model, job)
    elif data.is_small or not isinstance(job.method, Neighbors):
        first, effort = start.of(data, model, FULL.under(job.method), job.seed), FULL
    else:
        first = coarse.loadings(data, model, FULL.under(job.method), job.seed)
    summary = partial(summarize, whole, data, model, job, found=found)
    return fit(data, model, first, effort, job, checkpoint, summary)


@_running()
def project(whole: Dataset, model: Model, job: Job) -> Fit:
    """With the fixed profiles of another fit. Against those, a gene's zeros say something too."""
    data = whole.select(np.flatnonzero(whole.size_factors), np.arange(whole.counts.shape[1]))
    first, checkpoint = start.of(data, model, KNOWN, job.seed), Checkpoint(whole, model, job)
    return fit(data, model, first, KNOWN, job, checkpoint, partial(summarize, whole, data, model, job))


@_running()
def deconvolve(whole: Dataset, model: Model, job: Job, *, atlas: Atlas, n_extra: int | None) -> Fit:
    """With a factor for each type of the atlas, and then the extra ones. `Evidence.origin` says which is which."""
    data, checkpoint = whole.without_empty(), Checkpoint(whole, model, job, atlas.sums.tobytes(), n_extra)
    atlas = atlas.of_genes(np.flatnonzero(whole.totals.nonzeros_by_gene))
    if model.likelihood == "poisson":
        types, weights = atlas.states, gene_weights(data.totals.by_gene, atlas.reliability())
    else:  # a negative binomial has its own account of how cells differ, and of what abundant genes are worth
        types, weights = np.hsplit(atlas.profiles, atlas.n_types), np.ones(len(atlas.profiles))
    model, first = checkpoint.kept(Calibration, partial(calibrate, data, types, weights, n_extra, job)).applied(model)
    _check_memory(whole, model, job)

    def summary(result: Fit) -> Fit:
        return summarize(whole, data, model, job, replace(result, loadings=result.loadings / weights[:, None]))

    return fit(weighted(data, weights), model, first, KNOWN, job, checkpoint, summary)


def check(data: Dataset, model: Model, job: Job) -> None:
    """Refuse what cannot be fitted. Fixed profiles can be told apart in a single observation."""
    memory.require(*footprint.of_batches(data))
    n_rows, n_genes = map(np.count_nonzero, (data.totals.nonzeros_by_observation, data.totals.nonzeros_by_gene))
    if model.n_factors > min(n_rows, n_genes) and not model.is_fixed:
        raise ValueError(
            f"n_factors={model.n_factors} is more than the data can carry: {n_rows:,} observations and "
            f"{n_genes:,} genes have counts. Use at most {min(n_rows, n_genes):,} factors."
        )
    if model.n_spatial and np.diff(data.measured_locations.edges).max() < 2:
        raise ValueError(
            "Spatial factors need at least two distinct locations in a section, but all coordinates are the same. "
            "Check `spatial_key` and `library_key`, or use a nonspatial model such as tl.pnmf."
        )
    if isinstance(job.method, Mefisto) and data.n_sections > 1:
        raise ValueError(
            f"MEFISTO has no `library_key`, and would blend these {data.n_sections} sections. Give it one at a "
            "time, or use tl.rsf."
        )
    _check_memory(data, model, job)


def with_numbers(data: Dataset, model: Model, job: Job) -> Model:
    """The model or, if it cannot search for its numbers of factors, one with those that the default method finds."""
    if not model.searches or (isinstance(job.method, Neighbors) and not model.is_hybrid):
        return model
    default = replace(model, likelihood="nb" if model.likelihood == "nb" else "poisson")
    if not isinstance(model.kernel, str):
        default = replace(default, kernel=Model.kernel)
    if model.is_hybrid:
        default = replace(default.with_factors(1, 1, kernel=FREE_NUGGET), learns_roles=True)
    found = factorize(data, default, Job(Neighbors(), job.seed, job.label, fetch=False))
    n_spatial = model.n_spatial if model.is_hybrid else found.n_spatial
    model = model.with_factors(max(found.loadings.shape[1], n_spatial), n_spatial, kernel=SMOOTH)
    check(data, model := replace(model, learns_roles=False, learns_number=False), job)
    return model


def fit(
    data: Dataset,
    model: Model,
    first: Start,
    effort: Effort,
    job: Job,
    checkpoint: Checkpoint,
    summary: Callable[[Fit], Fit],
) -> Fit:
    """The `summary` of a solver's result. After Ctrl-C, that of the fit so far can still be had."""
    solver = _solver(data, model, first, effort, job)
    save = checkpoint.attach(cast(Resumable, solver))  # half restored, it is no fit
    try:
        result = train(solver, job.label, save)
    except KeyboardInterrupt:
        if not solver.elbo:
            raise
        so_far = _so_far(solver, data)
        raise Interrupted(lambda: summary(so_far())) from None
    del solver, save
    try:
        return summary(result)
    except KeyboardInterrupt:
        raise Interrupted(partial(summary, result)) from None


def summarize(whole: Dataset, data: Dataset, model: Model, job: Job, result: Fit, found: Found | None = None) -> Fit:
    """Weigh the fit of `data` against its counts, order its factors, and fill in what the `whole` has beside them."""
    data.give_back()
    if result.nonnegative and (job.assessed or model.learns_roles):
        weights = None
        if any(factor.is_wide for factor in model.factors):  # an even sample could miss their few observations
            weights = result.presence(data.size_factors, result.moments(data.size_factors).weighted_totals)
        if model.seeks_spill:
            result = replace(result, spill=finding.find(data, result.expectation, weights))
        evidence = assess(data, model, result, job.seed, weights)
        if found is not None:
            evidence = replace(evidence, stability=found.stability(result, data.samples), is_grown=found.is_grown)
        result = replace(result, evidence=evidence)
    is_projection = model.is_fixed and not model.learns_roles  # it keeps the order of its source
    result, order = (result, None) if is_projection else finishing.ranked(result, data, model)
    data.give_back()
    result = finishing.completed(result, whole, order)
    data.give_back()
    if job.assessed and result.link != "softplus":  # mofapy2's Poisson likelihood has no information matrix to hand
        result = replace(result, uncertainty=errors.measure(whole, model, result))
    return result


def _check_memory(data: Dataset, model: Model, job: Job) -> None:
    memory.require(*footprint.estimate(data, model, job.method, fetch=job.fetch))


def _solver(data: Dataset, model: Model, first: Start, effort: Effort, job: Job) -> Solver:
    if isinstance(job.method, Inducing):
        from nsf._core.methods.inducing.solver import InducingSolver

        return InducingSolver(data, model, first, job.method, job.seed)
    if isinstance(job.method, Mefisto):
        return MefistoSolver(data, model, job.method, job.seed)
    is_known, effort = effort is KNOWN, effort.under(job.method)
    if is_known:
        first, effort = coarse.with_kernels(data, model, first, effort)
    return NeighborsSolver(data, model, first, effort, fetch=job.fetch)


def _so_far(solver: Solver, data: Dataset) -> Callable[[], Fit]:
    """What gives a stopped solver's fit. That is fetched now, unless the workers are gone or Ctrl-C comes again."""

    def fetch() -> Fit:
        if data.counts.stranded:
            raise ConnectionError("The fit is on a Dask cluster that has no workers. Start some, and call this again.")
        return replace(solver.result(), converged=False)

    with suppress(ConnectionError, KeyboardInterrupt):
        result = fetch()
        return lambda: result
    return fetch
