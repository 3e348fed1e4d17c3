"""Store a fit of the installed version with its answers. Run it once for a release; older files never change.

PYTHONPATH=tests python tests/data/record_release.py
"""

import numpy as np
import released
from helpers import fit, small

import nsf

if (path := released.fit_path(nsf.__version__)).exists():
    raise SystemExit(f"{path} exists, and releases do not change.")
adata = small(side=12, n_genes=60)
adata.obs["day"] = ["a", "b"] * 72
adata = fit(adata, "auto", mask_var=np.arange(60) < 50)
nsf.tl.extend(adata)
nsf.tl.domains(adata, 3)
nsf.tl.spatial_genes(adata)
nsf.tl.enrich(adata, {name: list(genes) for name, genes in nsf.get.top_genes(adata).items()})
adata.uns["expected"] = released.answers(adata)
adata.write_h5ad(path)
