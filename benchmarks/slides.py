"""What "auto" finds on whole slides: known kinds of cell, planted groups, shallow counts, and nothing in noise.

    python benchmarks/slides.py DATA_FOLDER

The folder holds the slides as .h5ad files with raw counts. Run nothing else meanwhile: CPU time is measured.
"""

import argparse
import time
import warnings
from pathlib import Path
from unittest import mock

import anndata as ad
import numpy as np
import pandas as pd
import scipy.sparse as sp
import trust
from common import show
from scipy.optimize import linear_sum_assignment
from scipy.spatial import KDTree

import nsf
from nsf._core.model.postprocess import correlations
from nsf._core.selection import growth

PARTS = ("kinds", "planted", "shallow", "cost", "simulations")
MARKERS = {  # model-labelled, from textbook knowledge
    "xenium_pancreas": "acinar: AMY2A GATM AQP8, duct: CFTR FXYD2 PROX1, beta: INS, alpha: GCG, delta: SST, "
    "endothelium: PECAM1 CD34 VWF, lymphatic: MMRN1 LYVE1 PROX1 TFPI, pericyte: PDGFRB STEAP4 HIGD1B EDNRB, "
    "smooth muscle: MYH11 CNN1 ACTG2 DES, fibroblast: FBLN1 PDGFRA C7, macrophage: CD163 MS4A6A AIF1, "
    "T: TRAC CD3E CD3D IL7R, B: MS4A1 BANK1 CD19, plasma: MZB1 TNFRSF17 DERL3 TENT5C, mast: CPA3 KIT MS4A2, "
    "dividing: MKI67 TOP2A UBE2C CDK1",
    "visium_hd_kidney": "podocyte: NPHS2 NPHS1 PODXL, proximal: GPX3 ALDOB MIOX, thick limb: UMOD SLC12A1, "
    "distal: SLC12A3 TRPM6 TMEM52B, connecting: CALB1 SLC8A1, principal: AQP2 AQP3 FXYD4, "
    "intercalated: SLC4A1 SLC26A7 ATP6V0D2, endothelium: PECAM1 EGFL7 PLVAP EMCN FLT1, "
    "smooth muscle: MYH11 TAGLN ACTA2, fibroblast: C7 DCN LUM COL1A1 COL3A1, plasma: IGKC IGHG1 JCHAIN, "
    "macrophage: C1QA C1QB C1QC CD163, T: TRBC2 TRAC CD3E IL7R, mast: CPA3 MS4A2 KIT, renin: REN, "
    "parietal: CFH CLDN1 VCAM1",
}
FOCI, SCATTERED, OWN_GENES = (100, 100, 300, 300), (100, 300), 8
SIDE = 317  # of a simulation with 100,000 cells


def fitted(adata: ad.AnnData, seed: int = 0) -> tuple[ad.AnnData, dict]:
    """A new object with the fit, and what every table says of it."""
    adata, began = ad.AnnData(adata.X, var=adata.var[[]], obsm=dict(adata.obsm)), time.process_time()
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        nsf.tl.nsfh(adata, "auto", rng=seed, progress=False)
    return adata, {"factors": adata.obsm["X_nsfh"].shape[1], "CPU seconds": round(time.process_time() - began)}


def thinned(adata: ad.AnnData, share: float) -> ad.AnnData:
    """With a random share of the counts."""
    adata = adata.copy()
    adata.X.data = np.random.default_rng(0).binomial(adata.X.data, share)
    adata.X.eliminate_zeros()
    return adata


def best_pairs(scores: np.ndarray) -> np.ndarray:
    """Each row's score with its own column, or 0 if it has none."""
    (rows, columns), own = linear_sum_assignment(scores, maximize=True), np.zeros(len(scores))
    own[rows] = scores[rows, columns]
    return own


def missing(fit: ad.AnnData, markers: str) -> list[str]:
    """The kinds for which no factor has two markers among its ten top genes, or the only one among three."""
    kinds, top = dict(kind.split(": ") for kind in markers.split(", ")), nsf.get.top_genes(fit, 10)
    shown = [
        top.isin(genes).sum() >= 2 if len(genes) > 1 else top[:3].isin(genes).any()
        for genes in map(str.split, kinds.values())
    ]
    return [kind for kind, is_found in zip(kinds, best_pairs(np.array(shown, float)), strict=True) if not is_found]


def kinds(path: Path) -> dict:
    """Three seeds, and another 90% of the counts."""
    adata = trust.read(path)
    fit, row = fitted(adata)
    lacking = [missing(each, MARKERS[path.stem]) for each in (fit, *(fitted(adata, seed)[0] for seed in (1, 2)))]
    again = fitted(thinned(adata, 0.9), 1)[0]
    return {
        "data": path.stem,
        **row,
        "kinds of 16, by seed": ", ".join(str(16 - len(each)) for each in lacking),
        "missing with some seed": ", ".join(sorted(set().union(*lacking))),
        "share back": round(trust.returning(fit.obsm["X_nsfh"], again.obsm["X_nsfh"]), 2),
    }


def planted(path: Path) -> dict:
    """In each group, genes from the rarer half of the panel take half of the counts."""
    adata, rng = trust.read(path), np.random.default_rng(0)
    places, counts = adata.obsm["spatial"], adata.X.tolil()
    groups = [KDTree(places).query(rng.choice(places), n)[1] for n in FOCI]
    groups += [rng.choice(adata.n_obs, n, replace=False) for n in SCATTERED]
    genes = rng.choice(np.argsort(adata.X.sum(0).A1)[: adata.n_vars // 2], (len(groups), OWN_GENES), replace=False)
    for rows, own in zip(groups, genes, strict=True):
        old = counts[rows].toarray()
        new = rng.binomial(old, 0.5)
        new[:, own] += rng.poisson(old.sum(1, keepdims=True) / 2 / OWN_GENES, (len(rows), OWN_GENES))
        counts[rows] = new
    adata.X = counts.tocsr()
    fit, row = fitted(adata)
    members = np.transpose([np.isin(np.arange(adata.n_obs), rows) for rows in groups])
    r = correlations(members, nsf.get.factors(fit, style="lda").to_numpy())
    called_spatial = fit.uns["nsfh"]["factors"]["spatial"].to_numpy()[r.argmax(1)]
    return {
        "data": path.stem,
        **row,
        "r of each group": ", ".join(f"{each:.2f}" for each in best_pairs(r)),
        "roles right": (called_spatial == (np.arange(len(groups)) < len(FOCI))).sum(),
    }


def shallow(path: Path) -> dict:
    """At three counts a cell, in their places and shuffled."""
    adata = trust.read(path)
    fit, row = fitted(adata := thinned(adata, 3 * adata.n_obs / adata.X.sum()))
    adata.obsm["spatial"] = np.random.default_rng(0).permutation(adata.obsm["spatial"])
    n_spatial, shuffled = (each.uns["nsfh"]["params"]["n_spatial"] for each in (fit, fitted(adata)[0]))
    return {"data": path.stem, **row, "spatial": n_spatial, "shuffled: spatial": shuffled}


def cost(path: Path, share: float) -> dict:
    """Of a strip of the slide."""
    adata, rounds, grow = trust.read(path), [], growth._round

    def timed(*arguments: object) -> object:
        began, found = time.process_time(), grow(*arguments)
        rounds.append(time.process_time() - began)
        return found

    along = adata.obsm["spatial"][:, 0]
    with mock.patch.object(growth, "_round", timed):
        fit, row = fitted(adata[along <= np.quantile(along, share)].copy())
    return {"cells": f"{fit.n_obs:,}", **row, "rounds": len(rounds), "seconds a round": round(np.mean(rounds), 1)}


def simulation(recipe: str, n_spatial: int, n_nonspatial: int) -> dict:
    """Those of `trust.py`, on a large grid."""
    with mock.patch.object(trust, "SIDE", SIDE):
        counts = getattr(trust, recipe)(n_spatial, n_nonspatial, np.random.default_rng(0))[1]
    adata = ad.AnnData(sp.csr_matrix(counts), obsm={"spatial": np.indices((SIDE, SIDE)).reshape(2, -1).T})
    return {"recipe": recipe, "true factors": n_spatial + n_nonspatial, **fitted(adata)[1]}


def main() -> None:
    """Print the tables."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    options = parser.parse_args()
    pancreas, kidney, brain, ovary = (options.data / f"{n}.h5ad" for n in (*MARKERS, "xenium_brain", "slideseq_ovary"))
    rows = {
        "kinds": map(kinds, (pancreas, kidney)),
        "planted": map(planted, (pancreas, ovary)),
        "shallow": map(shallow, (brain, ovary)),
        "cost": (cost(pancreas, share) for share in (0.25, 0.5, 1)),
        "simulations": (simulation(recipe, *ns) for recipe in ("shapes", "fields") for ns in ((0, 0), (4, 3))),
    }
    fitted(nsf.datasets.ggblocks(side=20))  # loads the compiled code
    for part in options.parts:
        show(part.capitalize(), pd.DataFrame(rows[part]))


if __name__ == "__main__":
    main()
