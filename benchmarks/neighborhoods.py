"""Whether `tl.neighborhood_genes`, `tl.colocalization` and `tl.distance` hold their error rates, and what they find.

    python benchmarks/neighborhoods.py DATA_FOLDER

The folder holds the sections as .h5ad files with raw counts. The peers are scanpy and squidpy. Run nothing else during
the part `cost`: time is measured.
"""

import argparse
import logging
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import anndata as ad
import cells
import numpy as np
import pandas as pd
import scipy.sparse as sp
import shapely
from common import show
from performance import isolated, peak_gb
from scipy.spatial import KDTree
from scipy.special import expit
from scipy.stats import false_discovery_control, norm

import nsf

PARTS = ("responses", "real", "smooth", "samples", "colocalization", "attraction", "distances", "trends", "cost")
ALPHA = 0.05
OUTLINE = shapely.Point(500, 500).buffer(500) - shapely.box(400, 380, 1000, 620)  # a disk with a notch
SHAPES = {
    "disk": shapely.Point(50, 50).buffer(25, quad_segs=64),
    "square": shapely.box(30, 30, 70, 70),
    "ring": shapely.Point(50, 50).buffer(35, quad_segs=64) - shapely.Point(50, 50).buffer(15, quad_segs=64),
}
Pattern = tuple[np.ndarray, np.ndarray]  # places, and each one's kind


def field(rng: np.random.Generator, places: np.ndarray, length: float) -> np.ndarray:
    """Smooth, and about standard normal."""
    return np.cos(places @ rng.normal(0, 1 / length, (2, 50)) + rng.uniform(0, 2 * np.pi, 50)).sum(1) / 5


def labelled(counts: sp.csr_matrix | np.ndarray | None, places: np.ndarray, kinds: np.ndarray) -> ad.AnnData:
    """A kind of −1 is no label."""
    obs = pd.DataFrame({"kind": pd.Categorical.from_codes(kinds, np.arange(kinds.max() + 1).astype(str))})
    return ad.AnnData(counts, obs.rename(index=str), obsm={"spatial": places})


def ours(adata: ad.AnnData) -> pd.DataFrame:
    """With numbers for names."""
    return nsf.tl.neighborhood_genes(adata, "kind").astype(dict.fromkeys(["group", "near", "gene"], int))


def wilcoxon(adata: ad.AnnData, lineage: np.ndarray, beside: np.ndarray) -> pd.DataFrame:
    """Scanpy's test of the cells with such a neighbor against those with none, on log-normalized counts."""
    import scanpy as sc

    logs, parts = ad.AnnData(adata.X.astype(np.float32)), []
    sc.pp.normalize_total(logs)
    sc.pp.log1p(logs)
    for own, other in cells.pairs(lineage, beside, 20):
        part = logs[lineage == own].copy()
        part.obs["side"] = pd.Categorical(np.where(beside[lineage == own, other], "near", "far"))
        sc.tl.rank_genes_groups(part, "side", groups=["near"], reference="far", method="wilcoxon", tie_correct=True)
        found = sc.get.rank_genes_groups_df(part, "near")
        named = {"group": own, "near": other, "gene": found["names"].astype(int), "log2_fold_change": found["scores"]}
        parts.append(pd.DataFrame(named | {"pvalue": found["pvals"].fillna(1)}))
    return (table := pd.concat(parts)).assign(padj=false_discovery_control(table["pvalue"]))


def calls(table: pd.DataFrame) -> set[tuple]:
    """The discoveries."""
    return set(table.loc[table["padj"] < ALPHA, ["group", "near", "gene"]].itertuples(index=False, name=None))


def responses(folder: Path, name: str, n_draws: int = 5) -> Iterator[dict]:
    """Cells trade places within their lineage, a tenth of the genes gets a smooth field, some respond, and all spill.

    A planted gene is not counted false beside another lineage, which lies where its cause does or does not.
    """
    (adata, marks), rows = cells.tissue(folder, name), []
    places, (lineage, beside) = adata.obsm["spatial"], cells.lineages(adata, marks)
    spacing = np.median(KDTree(places).query(places, [2])[0])
    for seed in range(n_draws):
        rng = np.random.default_rng(seed)
        traded = adata.X[pd.Series(np.arange(adata.n_obs)).groupby(lineage).transform(rng.permutation)].toarray()
        for gene in rng.permutation(adata.n_vars)[: adata.n_vars // 10]:
            traded[:, gene] = rng.binomial(traded[:, gene], expit(1.5 * field(rng, places, 10 * spacing)))
        added, truth = cells.raised(ad.AnnData(traded := sp.csr_matrix(traded)), marks, lineage, beside, seed)
        studies = [labelled(cells.spilled(each, places, rng)[0], places, lineage) for each in (traded + added, traded)]
        for method, test in {"nsf": ours, "Wilcoxon": partial(wilcoxon, lineage=lineage, beside=beside)}.items():
            found, of_nothing = (calls(test(study)) for study in studies)
            false = [call for call in found if call[::2] not in {each[::2] for each in truth}]
            rates = {"found": len(found & truth) / len(truth), "false": len(false) / max(len(found), 1)}
            rows.append({"method": method, "planted": len(truth), **rates, "calls of nothing": len(of_nothing)})
    for method, own in pd.DataFrame(rows).groupby("method", sort=False):
        spans = {
            figure: f"{own[figure].mean():.2f} ({own[figure].min():.2f} to {own[figure].max():.2f})" for figure in rates
        }
        yield {
            "data": name,
            "method": method,
            "planted": own["planted"].max(),
            **spans,
            "most calls of nothing": own["calls of nothing"].max(),
        }


def real(folder: Path, name: str) -> dict:
    """On the slide as it is: the discoveries, and those that are a rise of the neighbor's own markers."""
    adata, marks = cells.tissue(folder, name)
    lineage, beside = cells.lineages(adata, marks)
    study, row = labelled(adata.X, adata.obsm["spatial"], lineage), {"data": name}
    for method, table in {"nsf": ours(study), "Wilcoxon": wilcoxon(study, lineage, beside)}.items():
        found = table[table["padj"] < ALPHA]
        row |= {
            method: len(found),
            f"{method}, markers": (marks[found["gene"], found["near"]] * (found["log2_fold_change"] > 0)).sum(),
        }
    return row


def tumor(rng: np.random.Generator, n: int, change: Callable[..., np.ndarray]) -> ad.AnnData:
    """Nests of kind 0 among three others, with 100 genes, and spill. The last 20 are multiplied by `change`.

    That gets the distance from the nests' centers in their radii, and whether a cell is of kind 1 beside kind 0.
    """
    places = rng.random((n, 2)) * np.sqrt(n)
    away = KDTree(rng.random((n // 2000, 2)) * np.sqrt(n)).query(places)[0] / 12
    kinds = np.where(rng.random(n) < expit(8 * (1 - away)), 0, rng.integers(1, 4, n))
    is_beside = (kinds == 1) & (kinds[KDTree(places).query(places, range(2, 8))[1]] == 0).any(1)
    means = np.where(np.arange(100) < 80, 0.05 + 3.0 * (np.arange(100) // 20 == kinds[:, None]), 1.0)
    means[:, 80:] *= change(away[:, None], is_beside[:, None])
    counts = sp.csr_matrix(rng.poisson(means * rng.lognormal(0, 0.4, (n, 1))))
    return labelled(cells.spilled(counts, places, rng)[0], places, kinds)


def smooth(width: float) -> dict:
    """Twenty genes rise threefold toward the nests in all cells, smoothly, whatever the neighbors are."""
    studies = (
        tumor(np.random.default_rng(seed), 20_000, lambda away, _: 1 + 2 * np.exp(-((away / width) ** 2)))
        for seed in range(5)
    )
    tables = [ours(study) for study in studies]
    return {"width in cells": 12 * width, "calls in five slides": sum(len(calls(table)) for table in tables)}


def samples(name: str, doubling: Callable[[np.random.Generator, int], float], condition: str | None) -> dict:
    """Twenty studies of eight samples. Ten genes of kind 1 respond to kind 0, by so many doublings in a sample."""
    rows = []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        folds = [np.append(2.0 ** np.array([doubling(rng, at) for _ in range(10)]), np.ones(10)) for at in range(8)]
        parts = [tumor(rng, 4000, lambda _, is_beside, fold=fold: fold**is_beside) for fold in folds]
        adata = ad.concat(parts, label="patient", index_unique="-")
        adata.obs["treated"] = adata.obs["patient"].astype(int) >= 4
        row = {}
        for prefix, options in {"": {"sample_key": "patient", "condition": condition}, "pooled, ": {}}.items():
            table = nsf.tl.neighborhood_genes(adata, "kind", library_key="patient", **options)
            is_planted = (table["group"] == "1") & table["gene"].astype(int).between(80, 89)
            own = table[is_planted & (table["near"] == "0")]
            row |= {f"{prefix}p < 0.05": (own["pvalue"] < ALPHA).mean(), f"{prefix}found": (own["padj"] < ALPHA).mean()}
            row[f"{prefix}other calls"] = (table["padj"] < ALPHA)[~is_planted].sum()
        rows.append(row)
    return {"response": name, "condition": bool(condition), **pd.DataFrame(rows).mean().round(3)}


def clumps(rng: np.random.Generator, n_kinds: int, n_clumps: int, spread: float, n_even: int = 0) -> Pattern:
    """Independent Thomas processes in the outline, and perhaps a kind that is spread evenly."""
    centers = rng.uniform(-100, 1100, (n_kinds, 2 * n_clumps, 2))[:, rng.integers(2 * n_clumps, size=3000)]
    places = np.vstack([*(centers + rng.normal(0, spread, centers.shape)), rng.uniform(0, 1000, (n_even, 2))])
    is_in = shapely.contains_xy(OUTLINE, *places.T)
    return places[is_in], np.minimum(np.arange(len(places)) // 3000, n_kinds)[is_in]


def painted(rng: np.random.Generator, places: np.ndarray, lengths: list[float]) -> Pattern:
    """Real places, whose kind is that of the highest of some independent fields, with noise."""
    heights = np.transpose([field(rng, places, length) for length in lengths])
    return places, (heights + rng.gumbel(0, 0.5, heights.shape)).argmax(1)


def colocalization(name: str, pattern: Callable[[np.random.Generator], Pattern]) -> dict:
    """The share of p-values under 0.05 in twenty slides. Those of squidpy are from its z-scores, with six neighbors."""
    import squidpy as sq

    rows = []
    for seed in range(20):
        table = nsf.tl.colocalization(adata := labelled(None, *pattern(np.random.default_rng(seed))), "kind")
        near = KDTree(places := adata.obsm["spatial"]).query(places, range(2, 8))[1]
        adata.obsp["spatial_connectivities"] = sp.csr_matrix(
            (np.ones(near.size), near.ravel(), 6 * np.arange(len(near) + 1)), (len(near),) * 2
        )
        scores = sq.gr.nhood_enrichment(adata, "kind", n_perms=200, seed=0, copy=True, show_progress_bar=False)[0]
        is_small, first = table["pvalue"] < ALPHA, table["distance"] == table["distance"].min()
        rows.append(
            {
                "nsf": is_small.mean(),
                "its first ring": is_small[first].mean(),
                "slides with a discovery": (table["padj"] < ALPHA).any(),
                "squidpy": (2 * norm.sf(np.abs(scores[~np.eye(len(scores), dtype=bool)])) < ALPHA).mean(),
            }
        )
    return {"kinds": name, **pd.DataFrame(rows).astype(float).mean().round(3)}


def attraction(gap: float, share: float) -> dict:
    """Of four kinds in 100 clumps each, a share of kind 1 is moved to this distance from a cell of kind 0."""
    rows = []
    for seed in range(20):
        places, kinds = clumps(rng := np.random.default_rng(seed), 4, 100, 8)
        moved = np.flatnonzero((kinds == 1) & (rng.random(len(kinds)) < share))
        angles = rng.uniform(0, 2 * np.pi, len(moved))
        places[moved] = rng.choice(places[kinds == 0], len(moved)) + gap * np.transpose(
            [np.cos(angles), np.sin(angles)]
        )
        table = nsf.tl.colocalization(labelled(None, places, kinds), "kind")
        peak = (own := table.query("group == '0' and near == '1'")).loc[own["pvalue"].idxmin()]
        others = table[(table["group"] > "1") | (table["near"] > "1")]
        rows.append(
            {"found": peak["padj"] < ALPHA, "peak": peak["distance"], "other calls": (others["padj"] < ALPHA).sum()}
        )
    found = pd.DataFrame(rows).astype(float)
    return {"distance": gap, "share": share, **found.mean().round(2), "its sd": round(found["peak"].std(), 1)}


def distances(layout: str, places: np.ndarray, strays: float) -> dict:
    """The errors against shapely in spacings, over three shapes. A share of the labels is wrong."""
    spacing, errors = np.median(KDTree(places).query(places, [2])[0]), {"labels": [], "shape": []}
    for shape in SHAPES.values():
        inside, adata = shapely.contains_xy(shape, *places.T), labelled(None, places, np.zeros(len(places), int))
        truth = np.where(inside, -1, 1) * shapely.distance(shapely.points(places), shape.boundary)
        for way, to in {
            "labels": inside ^ (np.random.default_rng(0).random(len(places)) < strays),
            "shape": shape,
        }.items():
            nsf.tl.distance(adata, to)
            errors[way] += list(np.abs(adata.obs["nsfh_distance"] - truth) / spacing)
    found = np.array(errors["labels"])
    figures = {
        "median": np.median(found),
        "within 1": (found <= 1).mean(),
        "most": found.max(),
        "most, as a shape": max(errors["shape"]),
    }
    return {"layout": layout, "wrong labels": strays, **pd.Series(figures).round(3)}


def trends(name: str, length: float) -> dict:
    """Ten genes triple toward the border. Of 190 others, half have smooth patterns that have nothing to do with it."""
    rows = []
    for seed in range(10):
        places = (rng := np.random.default_rng(seed)).uniform(0, 100, (10_000, 2))
        means = np.full((len(places), 200), 0.5)
        means[:, :10] *= 1 + 2 * np.exp(-shapely.distance(shapely.points(places), SHAPES[name].boundary) / 5)[:, None]
        means[:, 105:] *= np.exp(np.transpose([field(rng, places, length) for _ in range(95)]) / 2)
        table = nsf.tl.distance(labelled(rng.poisson(means), places, np.zeros(len(places), int)), SHAPES[name])
        genes, is_small, is_found = table["name"].astype(int), table["pvalue"] < ALPHA, table["padj"] < ALPHA
        rates = {"found": is_found[genes < 10].mean(), "false": is_found[genes >= 10].sum() / max(is_found.sum(), 1)}
        rows.append(
            rates
            | {
                "flat, p < 0.05": is_small[genes.between(10, 104)].mean(),
                "smooth, p < 0.05": is_small[genes >= 105].mean(),
            }
        )
    return {"shape": name, "length of the patterns, in cells": length, **pd.DataFrame(rows).mean().round(3)}


def prepare(folder: Path, path: Path) -> dict:
    """Save a million cells. Some genes are there twice, which makes 300."""
    adata = cells.copies(folder)
    adata = ad.AnnData(sp.hstack([adata.X, adata.X[:, : 300 - adata.n_vars]], "csr"), obsm=dict(adata.obsm))
    adata.write_h5ad(path)
    return {}


def cost_of(path: Path, name: str) -> dict:
    """Of one call in a new process, whose peak includes the AnnData. The fit is saved with 20 labels for the others."""
    adata, began = ad.read_h5ad(path), time.perf_counter()
    options = {"nsfh": {"progress": False}, "distance": {"to": ["1", "2", "3"], "groupby": "nsfh_label"}}
    getattr(nsf.tl, name.partition(",")[0])(adata, **options.get(name, {"of": "factors"} if "," in name else {}))
    row = {"call": name, "seconds": round(time.perf_counter() - began), "peak GB": round(peak_gb(), 2)}
    if name == "nsfh":
        nsf.tl.cell_types(adata, 20)
        adata.write_h5ad(path)
    return row | {"cells": f"{adata.n_obs:,}", "factors": adata.obsm["X_nsfh"].shape[1]}


def cost(folder: Path) -> Iterator[dict]:
    """Each beside the fit."""
    with TemporaryDirectory() as scratch:
        isolated(prepare, folder, path := Path(scratch) / "slide.h5ad")
        for name in "nsfh", "neighborhood_genes", "colocalization", "colocalization, of factors", "distance":
            yield isolated(cost_of, path, name)


def main() -> None:
    """Print the tables."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    options = parser.parse_args()
    logging.getLogger("nsf").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")
    seen = cells.tissue(options.data, "pancreas, the end")[0].obsm["spatial"][:15_000].astype(float)
    grid, rng = np.indices((100, 100)).reshape(2, -1).T + 0.5, np.random.default_rng(0)
    layouts = {
        "grid": grid,
        "jittered": grid + rng.uniform(-0.3, 0.3, grid.shape),
        "random": rng.uniform(0, 100, grid.shape),
    }
    patterns = {
        "4, in 40 clumps each": lambda rng: clumps(rng, 4, 40, 15),
        "4, in 8 clumps each, among others": lambda rng: clumps(rng, 4, 8, 25, 15_000),
        "2, in 30 clumps each": lambda rng: clumps(rng, 2, 30, 20),
        "5, on real places": lambda rng: painted(rng, seen, [50] * 5),
        "5, on real places, of unlike widths": lambda rng: painted(rng, seen, [20, 50, 50, 100, 200]),
        "5, on a grid": lambda rng: painted(rng, grid, [3] * 5),
    }
    doublings = {
        "in all": (lambda rng, _: rng.normal(1, 0.2), None),
        "up or down, by sample": (lambda rng, _: rng.normal(0, 0.5), None),
        "in one sample": (lambda _, at: 2.0 * (at == 0), None),
        "in the treated": (lambda rng, at: rng.normal(at >= 4, 0.2), "treated"),
        "in all, unequally": (lambda rng, _: rng.normal(1, 0.5), "treated"),
    }
    rows = {
        "responses": (row for name in cells.TISSUES for row in responses(options.data, name)),
        "real": (real(options.data, name) for name in cells.TISSUES),
        "smooth": map(smooth, (0.5, 1, 2, 4)),
        "samples": (samples(name, *case) for name, case in doublings.items()),
        "colocalization": (colocalization(*case) for case in patterns.items()),
        "attraction": (attraction(*case) for case in [(0, 0.25), (30, 0.5), (60, 0.5), (30, 0.25)]),
        "distances": (distances(*case, strays) for case in layouts.items() for strays in (0, 0.05)),
        "trends": (trends(name, length) for name in SHAPES for length in (3, 10, 30)),
        "cost": cost(options.data),
    }
    for part in options.parts:
        show(part.capitalize(), pd.DataFrame(rows[part]))


if __name__ == "__main__":
    main()
