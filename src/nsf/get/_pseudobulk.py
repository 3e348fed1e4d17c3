from collections.abc import Iterable

import numpy as np
from anndata import AnnData
from anndata.utils import make_index_unique

from nsf._adata import results
from nsf._adata.common import Columns, Data, frames, options
from nsf._adata.inputs import panels
from nsf._adata.results import changes
from nsf._adata.results.samples import Samples
from nsf._core.counts.blocks import Blocks
from nsf._core.model.postprocess import normalized
from nsf._core.runtime import threads


def pseudobulk(
    adata: Data,
    sample_key: Columns,
    *,
    factor: str | int | Iterable[str | int] | None = None,
    min_counts: int = 1000,
    all_genes: bool = False,
    layer: str | None = None,
    check_values: bool = True,
    key: str | None = None,
    table_key: str | None = None,
    n_jobs: int | None = None,
) -> AnnData:
    """The counts that a factor carries in each sample, for PyDESeq2 to find the genes that change within a program.

    Each observed count is split among the factors in proportion to what they expect of that gene there, and the
    factor's parts are summed in each sample. Batch effects stay in the counts, so a batch belongs in the design.

    A gene that several factors share has its change split among them, where they overlap in the tissue. It then seems
    to change less in the program that changed it, and a little in the others. Trust a gene as far as `var["share"]`.

    Parameters
    ----------
    adata
        Holds a nonnegative fit, and still the counts that it was made from. It may have been subset.
    sample_key
        A column of `obs` with the samples, such as patients, or several whose combinations are.
    factor
        A name such as `"nsfh_3"`, a number such as 3, `"spatial"` or `"nonspatial"`; or several, which are summed. By
        default all counts.
    min_counts
        A sample in which the factor carries fewer is left out, with a message. Its zeros would spoil the size factors.
    all_genes
        Include the genes that were left out of the fit, but for any that some panel lacks. Run :func:`~nsf.tl.extend`
        first.
    layer, check_values, key, table_key, n_jobs
        As in :func:`~nsf.tl.extend`.

    Returns
    -------
    Samples × genes, with whole numbers in a dense `X`. Genes with no counts in it are left out, and repeated names
    get a suffix such as `-1`. `obs` has the columns
    that are constant in every sample, and `n_obs`; `var` has those of `adata`. In both, `"share"` is the part of the
    sample's or the gene's counts that the factor carries.

    Examples
    --------
    >>> fitted.obs["donor"] = ["a", "b"] * (fitted.n_obs // 2)
    >>> nsf.get.pseudobulk(fitted, "donor", factor=1).obs_names.tolist()
    ['a', 'b']
    """
    options.check_whole("min_counts", min_counts, 0)
    result = results.read(adata, key, table_key)
    if not result.fit.nonnegative:
        raise ValueError(
            f"The fit {result.key!r} is real-valued, so its factors carry no counts. Use tl.nsfh, tl.nsf or tl.pnmf."
        )
    chosen, result = np.flatnonzero(result.members[:, result.select(factor, "factor")].any(1)), result.as_fitted
    study = Samples.read(result, sample_key)
    shown = results.read(adata, key, table_key, all_genes=True).as_fitted if all_genes else result
    loadings = np.zeros((result.adata.n_vars, len(result.table)))
    loadings[shown.columns] = shown.loadings()
    genes = loadings.any(1)
    with threads.using(n_jobs):
        counts = changes.unchanged_counts(result, ~(result.mask_var | genes), layer, check_values).blocks
        if all_genes:  # the zeros of a gene that a sample's panel lacks would pass for a change
            genes &= result.mask_var | panels.find(counts, result.groupings(), "They are left out.").measured.all(0)
        whole, part = (sums[:, genes] for sums in _sums(study, counts, loadings, chosen))

    obs = study.obs().assign(n_obs=study.n_obs, share=_share(part, whole, 1))
    kept = _deep_enough(np.rint(part).sum(1), obs.index.to_numpy(), min_counts)
    var = frames.loaded(result.adata.var).loc[genes].assign(share=_share(part[kept], whole[kept], 0))
    bulk = AnnData(np.rint(part).astype(np.int64), obs, var.set_axis(make_index_unique(frames.text(var.index))))
    bulk = bulk[kept, bulk.X[kept].any(0)].copy()
    if not bulk.X.all(0).any():
        options.warn(
            "No gene has counts in every sample, which DESeq2's usual size factors need. Raise `min_counts`, or sum "
            "several factors."
        )
    return bulk


def _sums(study: Samples, counts: Blocks, loadings: np.ndarray, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All counts, and those of the chosen factors, [S, J]."""
    from nsf._core.counts.pseudobulk import carried, observed
    from nsf._core.runtime.jit import announcing_compilation

    result, samples = study.result, study.groups.codes
    whole = observed(counts, samples)
    if len(chosen) == len(result.table):
        return whole, whole

    def factors_at(rows: slice) -> np.ndarray:
        """On the scale of the loadings. Only ratios within a row matter, so float32 gets them near 1."""
        return normalized(result.fit.factors_at(result.rows[rows]) / result.model.loading_totals, 1)

    with announcing_compilation():
        return whole, carried(counts, samples, factors_at, loadings, chosen)


def _share(part: np.ndarray, whole: np.ndarray, axis: int) -> np.ndarray:
    return np.minimum(part.sum(axis) / np.maximum(whole.sum(axis), 1e-300), 1)


def _deep_enough(depths: np.ndarray, names: np.ndarray, min_counts: int) -> np.ndarray:
    kept = depths >= min_counts
    if not kept.any():
        raise ValueError(
            f"No sample has min_counts={min_counts:,} of these counts: the most is {depths.max():,.0f}. Lower it, sum "
            "several factors, or take larger samples."
        )
    if not kept.all():
        options.tell(
            f"Samples with fewer than min_counts={min_counts:,} of these counts are left out: "
            f"{options.listing(names[~kept], 10)}."
        )
    return kept
