"""Columns of the matrix that are not the tissue's genes: antibodies, control probes and blank codewords."""

import re

import numpy as np
import pandas as pd
from anndata import AnnData

from nsf._adata.common import diagnostics, frames, options

MITOCHONDRIAL = r"(?:^|_)mt-"  # MT-ND1, mt-Nd1, and GRCh38_MT-ND1 from a reference of two genomes

_TYPE_COLUMNS = re.compile(
    r"(feature|probe|target|codeword).?(type|categ|class)|(type|code.?class|mod|modality|assay)$"
)
_OTHER_TYPES = (
    r"^(?:antibod(?:y|ies)|ab|adt|hto|prot|protein|protein.expression|(?:antibody|antigen|crispr.guide|multiplexing).capture"
    r"|negative|neg.?(?:prb|probe)|(?:negative.|genomic.|system.?)?control|blank|unassigned|deprecated|false.?code)"
    r"(?:.(?:probe|codeword))?s?$"
)
_GENE_TYPES = r"^(?:gene.?expression|genes?|rna|gex|nan|none|<na>|)$"  # joined objects leave gaps
_FLAG_COLUMNS = re.compile(
    r"(is.?)?(blank|control|antibody|neg(ative)?.?(control|probe|prb)|system.?control|false.?code)s?$"
)
_NAME_COLUMNS = re.compile(r"(gene|feature|target)?.?(id|name|symbol)s?$|(gene|feature)s?$")
# R and Seurat turn "_" into "." or "-". Genes such as NEGR1, ERCC1 and the fly's blanks must not match.
_OTHER_NAMES = (
    r"(?:^|_)(?:(?:blank|negative|neg.?prb|false.?code|system.?control|hto|hashtag)[\W_]*\d+(?:[\W_]\d+)?$"
    r"|neg(?:ative)?.?(?:control|probe)|(?:unassigned|deprecated).?codeword|intergenic.region|genomic.?control"
    r"|ercc[\W_]\d{5}$)|^antisense[\W_]|[\W_]totalseq|isotype|^adt_|_adt$|igg\w*.(?:control|ctrl)|^(?:ms|rb).igg"
    r"|^unnamed[:. ]+\d"  # row numbers, as pandas names them
)


def not_genes(adata: AnnData) -> np.ndarray:
    """Which features are marked as no genes, by a column of `var` or by their names. None if all are."""
    marked = _matches(adata.var_names, _OTHER_NAMES)
    for name in adata.var.columns:
        title = str(name).lower()
        if _TYPE_COLUMNS.match(title):
            marked |= _other_type(frames.column(adata.var, name), title)
        elif _NAME_COLUMNS.match(title):
            marked |= _matches(frames.column(adata.var, name), _OTHER_NAMES)
        elif _FLAG_COLUMNS.match(title) or title == "is_gene":
            mark = "^(?:false|0)$" if title == "is_gene" else "^(?:true|1)$"
            marked |= _matches(frames.column(adata.var, name), mark)
    return marked & ~marked.all()  # a matrix of proteins alone is meant to be fitted


def tell(adata: AnnData, marked: np.ndarray, *, left_out: bool) -> None:
    """Say what becomes of them, if there are any."""
    if marked.any():
        names = options.listing(frames.text(adata.var_names[marked]), 3)
        what = f"antibodies, control probes and other features that are not genes: {names}"
        if left_out:
            advice = "To fit them, select them with `mask_var`."
            diagnostics.report("not_genes", marked.sum(), f"nsf leaves out {what}.", advice)
        else:
            advice = "The default leaves them out."
            diagnostics.report("fitted_as_given", marked.sum(), f"mask_var=None also fits {what}.", advice)


def _other_type(types: pd.Series, title: str) -> np.ndarray:
    if title.startswith("feature_type") and _matches(types, "^gene expression$").any():
        return ~_matches(types, _GENE_TYPES)  # the column of 10x Genomics, where every other type is something else
    return _matches(types, _OTHER_TYPES)


def _matches(values: pd.Index | pd.Series, pattern: str) -> np.ndarray:
    search = re.compile(pattern, re.IGNORECASE).search
    return np.array([search(value.strip()) is not None for value in frames.text(values)], bool)
