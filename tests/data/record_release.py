"""Store a fit of the installed version with its answers. Run it once for a release; older files never change.

PYTHONPATH=tests python tests/data/record_release.py
"""

import numpy as np
import released
from cells import cells
from helpers import fit

import nsf

if (path := released.fit_path(nsf.__version__)).exists():
    raise SystemExit(f"{path} exists, and releases do not change.")
adata = cells(400)
adata.layers.clear()
adata.obs["day"] = ["a", "b"] * 200
adata = fit(adata, "auto", mask_var=np.arange(70) != 55)
nsf.tl.extend(adata)
nsf.tl.domains(adata, 3)
nsf.tl.spatial_genes(adata)
nsf.tl.enrich(adata, {name: list(genes) for name, genes in nsf.get.top_genes(adata).items()})
nsf.tl.cell_types(adata)
nsf.tl.rename(adata, {"nsfh_2": "merged", "nsfh_3": "merged"})
nsf.tl.set_aside(adata, ["nsfh_4"])
adata.uns["expected"] = released.answers(adata)
adata.write_h5ad(path)
