"""`tl.deconvolve` and `tl.annotate` against known cell types, beside FlashDeconv.

    pip install flashdeconv
    python benchmarks/deconvolution.py DATA_FOLDER [--only mixtures labels lacking annotate million]

A file `mixtures_NAME.h5ad` has the true shares of cells in `obsm["truth"]`, and `reference_NAME.h5ad` has
`obs["cell_type"]`. Three more sets are made here, from slides of labelled cells or bins. Run nothing else meanwhile.
"""

import argparse
import logging
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import performance
import scanpy as sc
import scipy.sparse as sp
from common import hardware, show
from sklearn.cluster import KMeans
from sklearn.metrics import balanced_accuracy_score

import nsf
from nsf._core.runtime.arrays import indicator

PUBLISHED = ("hypothalamus", "starmap", "heart", "ob", "pbmc")
SEEDS = range(3)
FOUND = 0.8  # the correlation of an extra factor with a type that was taken out
SURE = 0.8  # a label's confidence
Pair = tuple[ad.AnnData, ad.AnnData]


def pairs(folder: Path) -> Iterator[tuple[str, Pair]]:
    """Mixtures and their references."""
    for name in PUBLISHED:
        yield name, tuple(ad.read_h5ad(folder / f"{part}_{name}.h5ad") for part in ("mixtures", "reference"))
    yield "osmfish", squares(*cortex(folder))
    pancreas = ad.read_h5ad(folder / "xenium_pancreas.h5ad")
    pancreas = pancreas[np.ravel(pancreas.X.sum(1)) > 0]
    yield "pancreas", squares(pancreas, pancreas.obs["cluster"])
    yield "kidney", squares(*kidney(folder))


def cortex(folder: Path) -> tuple[ad.AnnData, pd.Series]:
    """Cells, and their published classes."""
    adata = ad.read_h5ad(folder / "osmfish_cortex.h5ad")
    return adata, adata.obs["cell_type"].str.split("_").str[0].str.title()


def kidney(folder: Path) -> tuple[ad.AnnData, pd.Series]:
    """Bins of 16 µm stand for cells: those of the central 2 × 2 mm with 200 counts, in 10 model-labelled clusters."""
    adata = ad.read_h5ad(folder / "visium_hd_kidney.h5ad")
    adata = adata[np.abs(adata.obsm["spatial"] - np.median(adata.obsm["spatial"], axis=0)).max(1) < 1000]
    places, members = binned(adata, 16)
    counts = sp.csr_matrix(members @ adata.X)  # scanpy 1.11 cannot normalize a sparse array
    bins = ad.AnnData(counts, var=adata.var[[]], obsm={"spatial": places * 16})
    bins = bins[np.ravel(bins.X.sum(1)) >= 200].copy()
    logged = sc.pp.log1p(sc.pp.normalize_total(bins, copy=True), copy=True)
    sc.pp.highly_variable_genes(logged, n_top_genes=2000)
    sc.pp.pca(logged, 20)
    return bins, pd.Series(KMeans(10, n_init=10, random_state=0).fit_predict(logged.obsm["X_pca"]).astype(str))


def binned(adata: ad.AnnData, side: float) -> tuple[np.ndarray, sp.csr_array]:
    """The squares' places on their grid, and which observations each holds."""
    places, codes = np.unique(np.asarray(adata.obsm["spatial"]) // side, axis=0, return_inverse=True)
    return places, indicator(codes.ravel(), len(places))


def squares(adata: ad.AnnData, labels: pd.Series, n_cells: int = 5, most: int = 3000) -> Pair:
    """Squares of a few cells, and as the reference other squares' cells, on a simulated platform.

    That multiplies each gene by a lognormal effect of spread 0.8, and again in each type by one of 0.3.
    """
    rng, xy, labels = np.random.default_rng(0), np.asarray(adata.obsm["spatial"]), pd.Categorical(labels)
    side = np.sqrt(np.ptp(xy, axis=0).prod() * n_cells / len(xy))
    places, members = binned(adata, side)
    is_reference = rng.random(len(places)) < 0.3
    central = np.argsort(np.abs(places - np.median(places, axis=0)).max(1), kind="stable")
    kept = central[~is_reference[central]][:most]
    mixtures = ad.AnnData(members[kept] @ adata.X, var=adata.var[[]], obsm={"spatial": places[kept] * side})
    truth = members[kept] @ pd.get_dummies(labels).to_numpy(float)
    mixtures.obsm["truth"] = pd.DataFrame(truth / truth.sum(1)[:, None], mixtures.obs_names, labels.categories)
    rows = is_reference @ members > 0
    effects = rng.lognormal(0, 0.8, adata.n_vars) * rng.lognormal(0, 0.3, (len(labels.categories), adata.n_vars))
    counts = rng.poisson(sp.csr_array(adata.X)[rows].toarray() * effects[labels.codes[rows]])
    reference = ad.AnnData(sp.csr_array(counts.astype(np.float32)), var=adata.var[[]])
    reference.obs["cell_type"] = labels[rows]
    return mixtures, reference


def fitted(adata: ad.AnnData, reference: ad.AnnData | pd.DataFrame, **options: object) -> ad.AnnData:
    """A copy with the deconvolution."""
    sections = "section" if "section" in adata.obs else None
    return nsf.tl.deconvolve(adata, reference, library_key=sections, progress=False, copy=True, **options)


def rmse(found: pd.DataFrame, truth: pd.DataFrame) -> float:
    """What goes to other factors counts as missing."""
    return np.sqrt(((found.reindex(columns=truth.columns, fill_value=0).to_numpy() - truth.to_numpy()) ** 2).mean())


def misplaced(found: pd.DataFrame, truth: pd.DataFrame) -> dict[str, float]:
    """A spot's mean share of types that it does not have, and of extra factors."""
    shares = found.reindex(columns=truth.columns, fill_value=0).to_numpy()
    return {"to absent": (shares * (truth.to_numpy() == 0)).sum(1).mean(), "to extra": 1 - shares.sum(1).mean()}


def flash(adata: ad.AnnData, reference: ad.AnnData) -> pd.DataFrame:
    """FlashDeconv with its defaults."""
    import flashdeconv

    return flashdeconv.tl.deconvolve(adata, reference, "cell_type", copy=True).obsm["flashdeconv"]


def means(reference: ad.AnnData) -> pd.DataFrame:
    """The reference as a table."""
    return reference.to_df().groupby(reference.obs["cell_type"], observed=True).mean()


def hypothalamus(folder: Path) -> tuple[ad.AnnData, ad.AnnData, pd.Series]:
    """Single cells, their reference, and their published classes."""
    adata, reference = (ad.read_h5ad(folder / f"{kind}_hypothalamus.h5ad") for kind in ("merfish", "reference"))
    classes = adata.obs["cell_type"].astype(str).str.replace(r" \d+$", "", regex=True)
    return adata, reference, classes[classes != "Ambiguous"]


def mixtures(folder: Path) -> None:
    """The error of the shares."""
    rows = []
    for name, (adata, reference) in pairs(folder):
        truth, began = adata.obsm["truth"], time.process_time()
        fits = [fitted(adata, reference, rng=seed) for seed in SEEDS]
        seconds, errors = (time.process_time() - began) / len(fits), [rmse(nsf.get.proportions(f), truth) for f in fits]
        row = {"data": name, "types": truth.shape[1], "rmse": np.median(errors), "worst seed": max(errors)}
        row |= misplaced(nsf.get.proportions(fits[0]), truth) | {"CPU seconds": round(seconds, 1)}
        for label, other in {
            "table": fitted(adata, means(reference)),
            "nb": fitted(adata, reference, likelihood="nb"),
        }.items():
            row[label] = rmse(nsf.get.proportions(other), truth)
        rows.append(row | {"FlashDeconv": rmse(flash(adata, reference), truth)})
    show("Shares of cells", pd.DataFrame(rows).round(3))


def split(adata: ad.AnnData, classes: pd.Series) -> tuple[ad.AnnData, ad.AnnData, pd.Series]:
    """As `hypothalamus`, with every third cell as the reference of the others."""
    is_reference = np.arange(adata.n_obs) % 3 == 0
    reference = adata[is_reference].copy()
    reference.obs["cell_type"] = classes.to_numpy()[is_reference]
    return adata[~is_reference].copy(), reference, classes[~is_reference].astype(str)


def labels(folder: Path) -> None:
    """Single cells: how often a label is right, and how often a type that was taken out gets another's."""
    lung, rows = ad.read_h5ad(folder / "cosmx_lung.h5ad"), []
    for name, (adata, reference, classes) in {
        "hypothalamus": hypothalamus(folder),
        "lung": split(lung, lung.obs["cell_type"]),
        "osmfish": split(*cortex(folder)),
    }.items():
        fit = fitted(adata, reference)[classes.index]
        types, obs = fit.obs["deconvolve_label"].cat.categories.drop("unknown", errors="ignore"), fit.obs
        row = {"data": name}
        for tool, shares in {"nsf": nsf.get.proportions(fit), "FlashDeconv": flash(adata, reference)}.items():
            row[tool] = balanced_accuracy_score(classes, shares.loc[classes.index, types].idxmax(axis=1))
        is_right = (obs["deconvolve_label"].astype(str) == classes)[obs["deconvolve_label"] != "unknown"]
        bins = pd.cut(obs["deconvolve_label_confidence"], [0, 0.5, 0.7, 0.85, 0.95, 1])
        row |= {"sure": sure(fit)} | is_right.groupby(bins, observed=True).mean().rename(str).to_dict()
        others = {kind: reference[reference.obs["cell_type"] != kind] for kind in types}
        wrong = pd.Series({k: sure(fitted(adata, rest)[classes.index[classes == k]]) for k, rest in others.items()})
        rows.append(row | {"taken out: median": wrong.median(), "worst": f"{wrong.max():.2f} ({wrong.idxmax()})"})
    show("Balanced accuracy, right labels by their confidence, and sure wrong ones", pd.DataFrame(rows).round(3))


def sure(fit: ad.AnnData) -> float:
    """The share of the observations that have a type with confidence."""
    return ((fit.obs["deconvolve_label"] != "unknown") & (fit.obs["deconvolve_label_confidence"] > SURE)).mean()


def lacking(folder: Path) -> None:
    """Each type in turn is taken out of the reference."""
    rows = []
    for name, (adata, reference) in pairs(folder):
        truth, whole = adata.obsm["truth"], nsf.get.proportions(fitted(adata, reference))
        for kind in truth.columns.intersection(whole.columns):
            found = nsf.get.proportions(fitted(adata, reference[reference.obs["cell_type"] != kind]))
            others, extra = truth.drop(columns=kind), found.drop(columns=truth.columns, errors="ignore")
            row = {"data": name, "type": kind, "cells": truth[kind].mean(), "r": extra.corrwith(truth[kind]).max()}
            rows.append(
                row | {"r if known": truth[kind].corr(whole[kind]), "error": rmse(found, others) / rmse(whole, others)}
            )
    table = pd.DataFrame(rows)
    show("An extra factor in place of a type; the others' error over that with the type", table)
    counted = table.assign(known=table["r if known"] >= FOUND, found=table["r"] >= FOUND, types=1)
    show(
        f"Types with r ≥ {FOUND}", counted.groupby("data", sort=False)[["types", "known", "found"]].sum().reset_index()
    )


def annotate(folder: Path) -> None:
    """A factor's true class is the one whose cells have most of its counts."""
    (adata, reference, classes), rows = hypothalamus(folder), []
    for n_factors, seed in [("auto", seed) for seed in SEEDS] + [(20, 0)]:
        fit = nsf.tl.nsfh(adata, n_factors, rng=seed, progress=False, copy=True)
        counts = nsf.get.factors(fit, style="lda").mul(np.ravel(fit.X.sum(1)), axis=0).groupby(classes).sum()
        names = nsf.tl.annotate(fit, reference)["cell_type"]
        is_named = names != "no match"
        right = np.average((names == counts.idxmax())[is_named], weights=counts.sum()[is_named])
        without = nsf.tl.annotate(fit, reference[reference.obs["cell_type"] != "Ependymal"])
        ependymal = without.loc[counts.loc["Ependymal"].idxmax()]
        row = {"n_factors": n_factors, "seed": seed, "factors": len(names), "named": is_named.sum(), "right": right}
        rows.append(row | {"ependymal, taken out": f"{ependymal['cell_type']} ({ependymal['score']:.2f})"})
    show("Names of an ordinary fit's factors", pd.DataFrame(rows))


def timed(path: Path, tool: str) -> dict:
    """A fit of 30 copies of a section. The reference is that section in 20 model-labelled clusters."""
    reference, options = ad.read_h5ad(path), {"mask_var": None, "progress": False}
    roots = np.sqrt(reference.X.toarray() / reference.X.sum(1).reshape(-1, 1))
    reference.obs["cell_type"] = KMeans(20, random_state=0).fit_predict(np.asarray(roots)).astype(str)
    del roots
    options |= {"n_spatial": 10} if tool == "nsfh" else {}
    adata, second = performance.load(path, 30)[0], reference if tool == "deconvolve" else 20
    with warnings.catch_warnings(action="ignore"):
        getattr(nsf.tl, tool)(adata[:300].copy(), second, **options)  # loads the compiled code
    began = time.perf_counter()
    getattr(nsf.tl, tool)(adata, second, **options)
    row = {"tool": tool, "cells": adata.n_obs, "factors": len(adata.uns[tool]["factors"])}
    row |= {"passes": len(adata.uns[tool]["elbo"]), "seconds": round(time.perf_counter() - began, 1)}
    return row | {"peak GB": round(performance.peak_gb(), 2)}


def million(folder: Path) -> None:
    """By turns, each in a process of its own."""
    rows = [performance.isolated(timed, folder / "xenium_brain.h5ad", tool) for tool in ("nsfh", "deconvolve") * 2]
    show("A million cells", pd.DataFrame(rows))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (mixtures, labels, lacking, annotate, million)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    arguments = parser.parse_args()
    logging.getLogger("nsf").setLevel(logging.ERROR)
    print(hardware())
    for name in arguments.only:
        parts[name](arguments.folder)
