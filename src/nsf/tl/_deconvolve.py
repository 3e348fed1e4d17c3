from functools import partial
from os import PathLike
from typing import Literal

from anndata import AnnData
from numpy.typing import ArrayLike

from nsf._adata import inputs
from nsf._adata.common import Columns, Data, Seed, options, tables
from nsf._adata.inputs import models
from nsf._adata.inputs import reference as reader
from nsf._adata.inputs.reference import ReferenceData
from nsf._adata.results import cell_types, columns
from nsf._adata.results.params import of_model
from nsf._core.model.definition import CELL_TYPE, FIXED
from nsf._core.model.fitted import Fit
from nsf._core.space.kernels import COEFFICIENTS
from nsf.methods import Neighbors
from nsf.tl._fit import begin, prepared, run

_MOST_EXTRA = 64  # more than any tissue tried has had factors in all


def deconvolve(
    adata: Data,
    reference: ReferenceData,
    cell_type_key: str = "cell_type",
    *,
    n_extra: int | Literal["auto"] = "auto",
    min_cells: int = 10,
    reference_layer: str | None = None,
    likelihood: Literal["poisson", "nb"] = "poisson",
    spill: bool = True,
    layer: str | None = None,
    check_values: bool = True,
    mask_var: str | ArrayLike | None = "auto",
    size_factors: str | ArrayLike | None = "auto",
    spatial_key: Columns = "spatial",
    library_key: Columns | None = None,
    batch_key: Columns | None = None,
    panel_key: Columns | None = "auto",
    table_key: str | None = None,
    kernel: Literal["matern12", "matern32", "matern52", "rbf"] = "matern32",
    length_scale: float | None = None,
    method: Literal["auto", "neighbors"] | Neighbors = "auto",
    rng: Seed = 0,
    n_jobs: int | None = None,
    checkpoint: str | PathLike[str] | None = None,
    factor_store: str | PathLike[str] | None = None,
    key_added: str = "deconvolve",
    progress: bool = True,
    copy: bool = False,
) -> AnnData | None:
    """Fit the cell types of a single-cell reference, and extra factors for what it lacks.

    Each type becomes a factor of that name, which learns its spatial share. Each gene gets an effect of the platform,
    and counts for more the better it tells the types apart. The result is an ordinary fit, and
    :func:`~nsf.get.proportions` gives the mixtures. :doc:`/reference` is the guide.

    Parameters
    ----------
    adata
        Raw counts with coordinates: spots, bins or single cells.
    reference
        An AnnData of raw counts, in memory, backed or lazy. Or the types' mean counts, as a table with the genes as its
        rows or its columns, or from :func:`scanpy.get.aggregate`; cells do better, because they show how each type
        varies. Genes are matched by `var_names` or a column of `var`, in any letter case.
    cell_type_key
        The column of `reference.obs` with the types. Cells with no label, or with one such as `"unknown"` or
        `"doublet"`, are left out.
    n_extra
        The number of free factors. `"auto"` adds one for each program of the data that matches no type.
    min_cells
        Types with fewer cells are left out.
    reference_layer
        The reference's layer with the counts, or `"raw"`. By default the first of `X`, the layer `"counts"`, `.raw`
        and the other layers that holds all the counts. `.raw` comes first if it has more genes.
    likelihood
        With `"nb"`, each type has only its mean profile. That is slower, and was less accurate on most tissues.
    mask_var
        As in :func:`~nsf.tl.nsfh`, among the shared genes. `"auto"` always includes each type's markers.
    layer, check_values, size_factors, spatial_key, library_key, batch_key, panel_key, table_key
        As in :func:`~nsf.tl.nsfh`. `check_values` holds for the reference too, and for a table that looks logged or
        summed.
    spill, kernel, length_scale, method, rng, n_jobs, checkpoint, factor_store, key_added, progress, copy
        Likewise.

    Returns
    -------
    The copy if `copy`, else `None`. Writes the slots of :func:`~nsf.tl.nsfh` under `key_added`, and:

    `obs["deconvolve_label"]`, `obs["deconvolve_label_confidence"]`
        The most probable type, or `"unknown"` where none explains the counts; and that label's probability, which is
        calibrated for single cells. Missing where there are no counts.
    `uns["deconvolve"]["cell_types"]`
        For each factor, whether it is `extra`, and its relative `cell_size`.

    Examples
    --------
    >>> profiles = pd.DataFrame(adata.varm["true_loadings"], adata.var_names, list("ABCDEFG"))
    >>> nsf.tl.deconvolve(adata, profiles, n_extra=0)
    >>> sorted(nsf.get.summary(adata).index)
    ['A', 'B', 'C', 'D', 'E', 'F', 'G']
    """
    arguments = dict(locals())
    if not (learns_extra := options.is_auto(n_extra)):
        options.check_whole("n_extra", n_extra, 0, _MOST_EXTRA, or_auto=True)
    options.check_choice("likelihood", likelihood, ("poisson", "nb"))
    options.check_choice("kernel", kernel, COEFFICIENTS)
    if not isinstance(method, Neighbors):
        options.check_choice("method", method, ("auto", "neighbors"))
    table = tables.table(adata, table_key)
    model = models.model("nsfh", 1, likelihood, "auto", kernel, length_scale, spill=spill)
    with prepared(table, model, arguments) as (job, destination):
        from nsf._core import fitting

        columns.check_labels(table, key_added, cell_types.ENTRY)
        known = reader.read(reference, table, cell_type_key, reference_layer, min_cells, check_values=check_values)
        reading = options.among(arguments, inputs.read)
        source = inputs.read(adata, **reading, spatial=True, markers=n_extra != 0, known=known)
        atlas = known.on(source.genes)
        model = model.with_factors(len(known.names), kernel=CELL_TYPE, weight=FIXED)
        in_both = atlas.sums.sum(1) * source.data.totals.by_gene
        known.check_genes(in_both, "the genes to be fitted", "Pass mask_var=None to fit all that are shared.")
        known.warn_of_twins(atlas)
        params = of_model("nsfh", model, job) | {"auto_n_extra": learns_extra}

        def write(fit: Fit) -> AnnData:
            assert fit.evidence is not None
            types = cell_types.table(known.names, atlas.cell_sizes, fit.loadings.shape[1])
            return cell_types.write(
                source, fit, params, destination, types, atlas, names=types.index[fit.evidence.origin]
            )

        begin(source, model, job)
        flow = partial(fitting.deconvolve, atlas=atlas, n_extra=None if learns_extra else int(n_extra))
        written = run(flow, source, model, job, write)
    return written if copy else None
