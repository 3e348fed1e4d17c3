import numpy as np
from anndata import AnnData

from nsf._adata import inputs, results
from nsf._adata.common import Data, Seed, options, tables
from nsf._adata.results import changes
from nsf._adata.results.params import to_model
from nsf._core.methods.training import Job
from nsf._core.model import postprocess
from nsf._core.model.dataset import Dataset
from nsf._core.model.definition import Model
from nsf._core.runtime import threads
from nsf.tl._parallel import portable, spread

_MOST_RUNS = 1000  # more would take days, so it is a slip


def stability(
    adata: Data,
    *,
    n_runs: int = 5,
    key: str | None = None,
    table_key: str | None = None,
    rng: Seed = 0,
    n_jobs: int | None = None,
    progress: bool = True,
    copy: bool = False,
) -> AnnData | None:
    """Score how well each factor comes back when the fit is repeated from other seeds.

    The factors of each new fit are matched one to one with the stored ones. A factor's score is its mean correlation
    with its partners over the observations, whatever the sign in a real-valued model. Whatever was `"auto"` is learned
    anew each time, so this is a harder test than the `stability` that such a fit comes with, and replaces it. With
    batches or sections, the correlation within them counts if it is lower.

    Parameters
    ----------
    adata
        Holds a fit, and still the counts that it was made from. It may have been subset.
    n_runs
        How many times to fit again.
    key, table_key
        Which fit.
    rng
        Seed or generator for the seeds.
    n_jobs
        How many fits run at once, as in :func:`~nsf.tl.compare`.
    progress
        Show a progress bar.
    copy
        Return a copy instead of changing `adata`.

    Returns
    -------
    The copy if `copy`, else `None`. Writes the column `stability` of `uns[key]["factors"]`: 1 is the same every time.

    Examples
    --------
    >>> nsf.tl.stability(fitted, n_runs=2)
    >>> bool(fitted.uns["nsfh"]["factors"]["stability"].min() > 0.95)
    True
    """
    result = results.read(adata, key, table_key).as_fitted
    params, adata = result.params, result.adata
    options.check_whole("n_runs", n_runs, 1, _MOST_RUNS)
    tables.check_copy(adata, copy=copy)
    if params.get("projected"):
        raise ValueError("A projection has fixed loadings. Run tl.stability on the fit that it came from.")
    if params.get("deconvolved"):
        raise ValueError("A deconvolution has its reference's factors. Run tl.stability on a fit of tl.nsfh.")
    model, method = to_model(params, learn_again=True)
    reading = options.among(params | {"table_key": None, "panel_key": None}, inputs.read) | result.counts_arguments
    reading |= {"mask_var": result.mask_var, "size_factors": None if model.link == "identity" else result.size_factors}
    with threads.using(n_jobs):
        from nsf._core.fitting import check

        data = inputs.read(adata, **reading, left_out=result.left_out, spatial=model.n_spatial > 0).data
        changes.check_counts(result, data.totals)
        check(data := portable(data, n_jobs), model, Job(method, 0))
    factors = result.fit.factors_at(result.rows[data.size_factors > 0])
    seeds = np.random.default_rng(options.seed(rng)).integers(2**31, size=n_runs).tolist()
    calls = [(data, model, Job(method, seed), factors) for seed in seeds]
    scores = spread(_correlations, calls, n_jobs, "stability" if progress else None)
    adata = tables.writable(adata, copy=copy)
    table = result.table.assign(stability=np.mean(scores, axis=0))
    adata.uns[result.key] = result.entry | {"factors": table}
    return adata if copy else None


def _correlations(data: Dataset, model: Model, job: Job, factors: np.ndarray) -> np.ndarray:
    from nsf._core.fitting import factorize

    fit, measured = factorize(data, model, job), data.size_factors > 0
    found = fit.factors_at(measured)
    found = np.pad(found, [(0, 0), (0, max(factors.shape[1] - found.shape[1], 0))])  # no partner: a correlation of 0
    return postprocess.match(factors, found, data.samples[measured], signed=fit.nonnegative)[1]
