"""What a release leaves in data/: a stored fit, and the answers that it gave."""

from pathlib import Path

import nsf

FOLDER = Path(__file__).parent / "data"


def fit_path(version):
    return FOLDER / f"release_{version}.h5ad"


def answers(adata):
    """What the readers make of a fit that has been through every tool."""
    there = nsf.tl.predict(adata, adata.obsm["spatial"][:5] + 0.4)
    tables = {
        "summary": nsf.get.summary(adata),
        "domains": nsf.get.domains(adata),
        "factors": nsf.get.factors(adata, style="lda"),
        "loadings": nsf.get.loadings(adata, style="lda", all_genes=True),
        "top_genes": nsf.get.top_genes(adata, all_genes=True),
    }
    if "cell_types" in adata.uns["nsfh"]:
        tables |= {"cell_types": nsf.get.cell_types(adata), "spill": nsf.get.spill(adata)}
        tables["purified"] = nsf.tl.purify(adata, copy=True).layers["nsfh_purified"].sum()
    return tables | {"here": nsf.tl.predict(adata).X, "there": there.X, "sd": there.obsm["nsfh_sd"]}
