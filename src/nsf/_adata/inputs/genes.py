"""Which columns of the matrix count toward the size factors, and which are fitted."""

from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from nsf._adata.common import diagnostics, frames, options
from nsf._adata.inputs import counts, features, panels, pieces
from nsf._adata.inputs.counts import Counts
from nsf._core.counts.summaries import largest
from nsf._core.counts.variation import Variation

N_TOP_GENES = 2000  # as in the paper

_MOST_MARKERS = 500  # so that they add at most a quarter to the genes
_LEAST_CLUMPING = 10.0  # chance gives that to one gene in 200,000
_LEAST_CONTRAST = 20.0  # far beyond a batch effect: the gene is on in some batches, and off in others
_GROWTH = 1.25  # of the median deviance; filters only lower it
GAPS = ("nan", "none", "<na>", "na", "n/a", "null", "-")


def names_of(adata: AnnData, gene_symbols: str | None) -> pd.Index:
    """The genes' names, from `var_names` or from a column. Where that has a gap, a gene keeps its own name."""
    own = frames.text(adata.var_names)
    if gene_symbols is None:
        return own
    column = frames.lookup(adata.var, gene_symbols, "var", "gene_symbols")
    names = frames.text(column).map(frames.without_zero_fraction)
    # astype(str) spells out the gaps. A single "nan" is a gene of the fly.
    is_spelled = names.str.lower().isin(GAPS) & names.duplicated(keep=False)
    return names.where(~(column.isna().to_numpy() | is_spelled | (names.str.strip() == "")), own)


def comparable(adata: AnnData, layer: str | None, panel_key: Any, *, check_values: bool) -> Counts:
    """The counts of the genes that all sections have measured. Every other column is zero."""
    groupings = panels.Groupings(adata, panel_key, pieces.candidates(adata))
    return select(adata, "auto", groupings, layer=layer, check_values=check_values)[0]


def select(
    adata: AnnData,
    mask_var: Any,
    groupings: panels.Groupings,
    *,
    sets_depths: bool = True,
    earlier: panels.Earlier | None = None,
    **source_of_counts: Any,
) -> tuple[Counts, np.ndarray]:
    """The counts with zeros for what is left out, and which columns may be fitted.

    With `earlier` data, the mask is that of its genes, and the caller reports what is lost.
    """
    is_own = not (mask_var is None or options.is_auto(mask_var))
    wanted = _mask(adata, mask_var) if is_own else np.ones(adata.n_vars, bool)
    marked = features.not_genes(adata)
    not_genes = marked & (options.is_auto(mask_var) | ~wanted)
    found = counts.find(adata, ignored=not_genes, **source_of_counts)
    if sets_depths or not is_own:
        features.tell(adata, marked if mask_var is None else not_genes, left_out=mask_var is not None)

    lacking, cause = panels.unmeasured(found.blocks, groupings, earlier)
    if earlier is None and (lacking & (wanted | sets_depths)).any():
        panels.tell(groupings, lacking, f"{cause} nsf leaves them out.")
    if lacking.any():
        if not found.totals.nonzeros_by_gene[wanted & ~lacking].any():
            cure = "Fit each panel on its own, or pass panel_key=None."
            raise ValueError(f"{cause} No gene is left that all have measured. {cure}")
        found = found.without(lacking)
    return found, wanted & ~not_genes & ~lacking


def indices(
    adata: AnnData,
    mask_var: Any,
    found: Counts,
    usable: np.ndarray,
    batches: np.ndarray,
    samples: np.ndarray,
    *,
    continuous: bool,
    markers: bool,
) -> np.ndarray:
    """The columns to fit. Genes that only some batches express join the most deviant, as do rare `markers`."""
    chosen = usable
    if options.is_auto(mask_var):
        mask_var = None
        if "highly_deviant" in adata.var and not _is_left_over(adata, found, samples):
            chosen = usable & _mask(adata, mask_var := "highly_deviant")
        elif usable.sum() > N_TOP_GENES and not continuous:
            variation = Variation.of(found.blocks, found.totals, batches)
            chosen = usable & most_deviant(variation, N_TOP_GENES)[1]
            if markers:
                clumping = np.where(usable & ~chosen, variation.clumping(), 0)
                chosen |= largest(clumping, _MOST_MARKERS) & (clumping > _LEAST_CLUMPING)
            contrast = np.where(usable & ~chosen, variation.contrast(), 0)
            chosen |= largest(contrast, _MOST_MARKERS) & (contrast > _LEAST_CONTRAST)
    if not found.totals.nonzeros_by_gene[chosen].any():
        raise ValueError(
            f"{_describe(mask_var)} selects no genes that have counts. Pass mask_var=None to fit every gene."
        )
    return np.flatnonzero(chosen)


def _is_left_over(adata: AnnData, found: Counts, samples: np.ndarray) -> bool:
    """Whether `pp.highly_deviant_genes` saw only a part of these data. Deviances add up over the samples."""
    if "deviance" not in adata.var or found.faults:
        return False
    then = pd.to_numeric(frames.column(adata.var, "deviance"), errors="coerce").to_numpy(float)
    now = Variation.of(found.blocks, found.totals, samples).deviance()
    if not (is_known := (then > 0) & (now > 0)).any() or np.median(now[is_known] / then[is_known]) < _GROWTH:
        return False
    cause = "adata.var['highly_deviant'] was chosen on a part of these observations, as anndata.concat leaves it"
    diagnostics.report("chosen_genes", 1, f"{cause}, so nsf chooses anew.", "To use it, name it with `mask_var`.")
    return True


def most_deviant(variation: Variation, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Each gene's deviance, and a mask of the `n` best genes. One with no counts is never among them."""
    deviance, has_counts = variation.deviance(), variation.totals.nonzeros_by_gene > 0
    scores = variation.excess(deviance) if variation.batches.any() else deviance
    return deviance, largest(np.where(has_counts, scores, -np.inf), n) & has_counts


def _mask(adata: AnnData, choice: Any) -> np.ndarray:
    mask = frames.by_row(adata.var, "var", choice, "mask_var")
    if pd.api.types.infer_dtype(mask, skipna=False) != "boolean":
        raise ValueError(
            f"{_describe(choice)} must be boolean, True or False for every gene. Try adata.var_names.isin(genes)."
        )
    return mask.astype(bool)


def _describe(choice: Any) -> str:
    return f"adata.var[{choice!r}]" if isinstance(choice, str) else "mask_var"
