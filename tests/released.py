"""What a release leaves in data/ beside its interface: a stored fit, checkpoints, and the answers that it gave."""

from pathlib import Path

import anndata as ad
import numpy as np
import pytest
from helpers import fit, in_tiles

import nsf

FOLDER = Path(__file__).parent / "data"
STOPPED_AT, RESUMED_TO = 10, 15
CHECKPOINTS = {  # the arguments of each fit
    "one_shard": {"n_factors": 3, "likelihood": "nb", "batch_key": "day"},
    "shards": {"n_factors": 3},
    "auto": {"n_factors": "auto"},
}


def fit_path(version):
    return FOLDER / f"release_{version}.h5ad"


def checkpoint_path(version, case):
    return FOLDER / f"release_{version}_{case}.npz"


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
    return tables | {"here": nsf.tl.predict(adata).X, "there": there.X, "sd": there.obsm["nsfh_sd"]}


def with_checkpoint(adata, case, path, max_iter):
    """A fit of the counts alone, which stops unconverged."""
    counts = ad.AnnData(
        np.array(adata.X), obs=adata.obs[["day", "size_factor"]], obsm={"spatial": adata.obsm["spatial"]}
    )
    with pytest.MonkeyPatch.context() as patch, pytest.warns(UserWarning, match="not converged|factors"):
        patch.setattr("nsf._core.methods.checkpoint._SECONDS_BETWEEN_SAVES", 0)
        patch.setattr("nsf._core.methods.checkpoint._WORK_PER_SAVE", 0)
        if case == "shards":
            in_tiles(patch, 80)
        return fit(counts, method=nsf.methods.Neighbors(max_iter=max_iter), checkpoint=path, **CHECKPOINTS[case])
