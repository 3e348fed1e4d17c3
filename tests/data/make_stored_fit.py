"""Write the stored fit of the current format version. Run it once for a new version; older files never change."""

from pathlib import Path

import nsf
from nsf._adata.results.stored import FORMAT_VERSION

adata = nsf.datasets.ggblocks(side=6, n_genes=10)
adata.obs["section"] = ["a", "b"] * 18
groups = {"library_key": "section", "batch_key": "section"}
nsf.tl.nsfh(adata, 2, n_spatial=1, likelihood="nb", **groups)
nsf.tl.nsf(adata, 2, method=nsf.methods.Inducing(n_points=6), **groups)
nsf.tl.fa(adata, 2)
nsf.tl.mefisto(adata, 2)
adata.uns["expected"] = {}
for key in ("nsfh", "nsf", "fa", "mefisto"):
    section = "b" if adata.uns[key]["params"]["library_key"] else None
    here = nsf.tl.predict(adata, key=key)
    there = nsf.tl.predict(adata, adata.obsm["spatial"][:5] + 0.4, library_id=section, key=key)
    adata.uns["expected"][key] = {"here": here.X, "there": there.X, "sd": there.obsm[f"{key}_sd"]}

path = Path(__file__).with_name(f"format_{FORMAT_VERSION}.h5ad")
if path.exists():
    raise SystemExit(f"{path} exists, and released formats do not change.")
adata.write_h5ad(path)
