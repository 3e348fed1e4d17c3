"""Technical programs, planted in real counts."""

from itertools import islice

import anndata as ad
import numpy as np
import pandas as pd
import scipy.sparse as sp
import shapely
from scipy.spatial import KDTree

KINDS = ("mitochondrial", "ribosomal", "stress", "depth", "field edges", "rim", "one batch")
NAMED = {
    "mitochondrial": [f"MT-{name}" for name in ("ND1", "ND2", "ND3", "ND4", "ND5", "CO1", "CO2", "CO3", "ATP6", "CYB")],
    "ribosomal": [f"RP{unit}{number}" for unit in "LS" for number in range(5, 20)],
    "stress": ["FOS", "FOSB", "JUN", "JUNB", "EGR1", "ATF3", "DUSP1", "HSPA1A", "HSPA1B", "DNAJB1"],
}


def planted(adata: ad.AnnData, seed: int, kinds: tuple[str, ...] = KINDS) -> ad.AnnData:
    """Each kind adds 3% to 8% to the counts. `obsm["planted"]` has their expected shares.

    Those with no genes of their own raise 12 to 25 random ones, and at most a fifth. Even seeds name the fields
    of view in `obs["fov"]`.
    """
    rng, xy = np.random.default_rng(seed), adata.obsm["spatial"] - adata.obsm["spatial"].min(0)
    depths, tree = np.asarray(adata.X.sum(1)).ravel() + 1e-9, KDTree(xy)
    spacing = np.median(tree.query(xy, 5)[0][:, -1])
    side = np.ptp(xy, axis=0).min() / rng.uniform(2.5, 5)
    fields, within = np.divmod(xy + rng.uniform(0, side, 2), side)
    outline = shapely.union_all(shapely.buffer(shapely.points(xy), 5 * spacing, quad_segs=3)).buffer(-5 * spacing)
    rims = shapely.union_all([shapely.Polygon(part.exterior) for part in shapely.get_parts(outline)]).boundary
    batches = np.searchsorted(np.quantile(xy[:, 0], [1 / 3, 2 / 3]), xy[:, 0])

    def patchy() -> np.ndarray:
        waves = np.cos(xy @ rng.normal(0, 1 / (8 * spacing), (2, 30)) + rng.uniform(0, 7, 30)).sum(1) / 15**0.5
        return depths * np.exp(0.8 * waves + 0.6 * rng.normal(size=len(xy)))

    amounts = {kind: patchy() for kind in NAMED} | {
        "depth": np.ones(len(xy)) if seed % 4 < 2 else depths**3,  # as much in every row, or only in the deepest
        "field edges": depths * np.exp(-np.minimum(within, side - within).min(1) / (rng.uniform(0.03, 0.06) * side)),
        "rim": depths * np.exp(-shapely.distance(shapely.points(xy), rims) / (rng.uniform(1.5, 4) * spacing)),
        "one batch": patchy() * (batches == rng.integers(3)),
    }
    amounts = pd.DataFrame(amounts, adata.obs_names)[list(kinds)]
    amounts *= rng.uniform(0.03, 0.08, len(kinds)) * depths.sum() / amounts.sum()

    names = adata.var_names.str.upper()
    genes = names.append(pd.Index([gene for kind in kinds for gene in NAMED.get(kind, ())]).difference(names))
    free, profiles = iter(rng.permutation(adata.n_vars)), np.zeros((len(kinds), len(genes)))
    for profile, kind in zip(profiles, kinds, strict=True):
        own = (
            genes.isin(NAMED[kind])
            if kind in NAMED
            else list(islice(free, min(rng.integers(12, 26), adata.n_vars // 5)))
        )
        profile[own] = rng.dirichlet(np.full(len(profile[own]), 3))
    counts = sp.hstack([sp.csr_matrix(adata.X), sp.csr_matrix((len(xy), len(genes) - len(names)))], format="csr")
    used = np.flatnonzero(profiles.any(0))
    added = sp.csr_matrix(rng.poisson(amounts.to_numpy() @ profiles[:, used]))
    counts += added @ sp.eye(len(genes), format="csr")[used]

    obs = adata.obs.assign(batch=batches.astype(str))
    if seed % 2 == 0:
        obs["fov"] = (fields @ [1000, 1]).astype(int)
    shares = amounts.div(amounts.sum(axis=1) + depths, axis=0)
    return ad.AnnData(
        counts.astype(np.float32), obs, pd.DataFrame(index=genes), obsm={"spatial": xy, "planted": shares}
    )
