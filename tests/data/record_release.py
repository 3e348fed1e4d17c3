"""Write the installed version's interface and a fit. Run it once for a release; older files never change.

PYTHONPATH=tests python tests/data/record_release.py
"""

import json

import interface
import matplotlib.pyplot as plt
import numpy as np
import released
from helpers import fit, small

import nsf

path = released.FOLDER / f"release_{nsf.__version__}.json"
if path.exists():
    raise SystemExit(f"{path} exists, and releases do not change.")
plt.switch_backend("agg")
record = {
    "names": {
        name: interface.signature(name) | {"results": interface.results(name)} for name in interface.public_names()
    },
    "commands": interface.commands(),
    "extras": interface.extras(),
}
path.write_text(json.dumps(record, indent=1) + "\n", encoding="utf-8")

adata = small(side=12, n_genes=60)
adata.obs["day"] = ["a", "b"] * 72
adata = fit(adata, "auto", mask_var=np.arange(60) < 50)
nsf.tl.extend(adata)
nsf.tl.domains(adata, 3)
nsf.tl.spatial_genes(adata)
nsf.tl.enrich(adata, {name: list(genes) for name, genes in nsf.get.top_genes(adata).items()})
adata.uns["expected"] = released.answers(adata)
adata.write_h5ad(released.fit_path(nsf.__version__))
