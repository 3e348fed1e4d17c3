"""Whether the answer of "auto" comes back, and whether it is right where the truth is known.

    python benchmarks/trust.py DATA_FOLDER

The folder holds the sections as .h5ad files with raw counts. Run nothing else meanwhile: CPU time is measured.
"""

import argparse
import time
import warnings
from itertools import combinations, product
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import scipy.sparse as sp
from common import show
from scipy.ndimage import gaussian_filter
from sklearn.metrics import mean_poisson_deviance

import nsf
from nsf._core.model.postprocess import match

SECTIONS = ("visium_dlpfc", "merfish_hypothalamus", "xenium_brain")
PARTS = ("sections", "genes", "simulations")
REGIONAL, MICROGLIAL = ["Opalin", "Penk", "Fezf2", "Aldh1a2"], ["Trem2", "Siglech", "Laptm5", "Cd53"]
SIDE, N_GENES = 36, 300


def fitted(adata: ad.AnnData, n_factors: int | str, seed: int = 0) -> ad.AnnData:
    """A copy with NSFH on all genes."""
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        n_spatial = "auto" if n_factors == "auto" else int(n_factors) // 2
        return nsf.tl.nsfh(adata, n_factors, n_spatial=n_spatial, mask_var=None, rng=seed, progress=False, copy=True)


def read(path: Path) -> ad.AnnData:
    """Only the counts, the genes' names and the coordinates."""
    adata = ad.read_h5ad(path)
    return ad.AnnData(sp.csr_matrix(adata.X, dtype=int), var=adata.var[[]], obsm={"spatial": adata.obsm["spatial"]})


def repeat(adata: ad.AnnData, n_factors: int | str, seed: int) -> tuple[ad.AnnData, float, float]:
    """A fit of a random 90% of the counts in a random order of rows, its deviance on the rest, and its CPU seconds."""
    rng, thinned = np.random.default_rng(seed), adata.copy()
    thinned.X.data = rng.binomial(adata.X.data, 0.9)
    began = time.process_time()
    fit = fitted(thinned[rng.permutation(adata.n_obs)].copy(), n_factors, seed)[adata.obs_names]
    seconds = time.process_time() - began
    rest, rates = (adata.X - thinned.X).toarray(), nsf.tl.predict(fit).X.astype(float)
    expected = np.maximum(rates * (rest.sum(1) / rates.sum(1))[:, None], 1e-9)
    return fit, mean_poisson_deviance(rest.ravel(), expected.ravel()), seconds


def returning(first: np.ndarray, second: np.ndarray) -> float:
    """The share of two fits' factors that have a partner in the other."""
    return 2 * (match(first, second)[1] >= 0.9).sum() / (first.shape[1] + second.shape[1])


def overlap(*pair: ad.AnnData) -> dict:
    """What two fits have in common."""
    fewer, more = sorted(pair, key=lambda fit: fit.obsm["X_nsfh"].shape[1])
    partners, r = match(fewer.obsm["X_nsfh"], more.obsm["X_nsfh"])
    own, theirs = (nsf.get.top_genes(fit, 10).to_numpy().T for fit in (fewer, more))
    shared = [np.isin(genes, others).mean() for genes, others in zip(own, theirs[partners], strict=True)]
    return {
        "come back": (r >= 0.9).sum(),
        "top genes": np.mean(shared, where=r >= 0.9),
        "importance r": fewer.var["nsfh_spatial_importance"].corr(more.var["nsfh_spatial_importance"]),
    }


def section(path: Path, n_factors: int | str) -> dict:
    """Five repeats, and one fit with the coordinates shuffled."""
    adata = read(path)
    fitted(adata[:300].copy(), n_factors)  # loads the compiled code
    fits, deviances, seconds = zip(*(repeat(adata, n_factors, seed) for seed in range(5)), strict=True)
    sizes = [fit.obsm["X_nsfh"].shape[1] for fit in fits]
    common = pd.DataFrame(overlap(*pair) for pair in combinations(fits, 2)).mean()
    adata.obsm["spatial"] = np.random.default_rng(0).permutation(adata.obsm["spatial"])
    shuffled = fitted(adata, n_factors)
    return {
        "data": path.stem,
        "n_factors": n_factors,
        "factors": " to ".join(map(str, sorted({min(sizes), max(sizes)}))),
        "share back": round(common["come back"] / np.mean(sizes), 2),
        **common.round(2),
        "held out": np.mean(deviances),
        "CPU seconds": round(np.mean(seconds), 1),
        "shuffled: spatial": shuffled.uns["nsfh"]["params"]["n_spatial"],
        "shuffled: importance": round(shuffled.var["nsfh_spatial_importance"].mean(), 2),
    }


def with_noise_genes(path: Path) -> pd.DataFrame:
    """The importance of some genes of the brain, before and after twenty genes of pure noise are added."""
    adata = read(path)
    noise = sp.csr_matrix(np.random.default_rng(0).poisson(0.5, (adata.n_obs, 20)))
    noisy = ad.AnnData(sp.hstack([adata.X, noise], format="csr"), obsm={"spatial": adata.obsm["spatial"]})
    noisy.var_names = [*adata.var_names, *(f"noise {i}" for i in range(20))]
    return pd.DataFrame(
        {"genes": name} | fitted(each, "auto").var["nsfh_spatial_importance"][REGIONAL + MICROGLIAL].round(2).to_dict()
        for name, each in {"the panel": adata, "with noise": noisy}.items()
    )


def shapes(n_spatial: int, n_nonspatial: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Factors and counts by the paper's recipe, with disks as the shapes."""
    places = np.indices((SIDE, SIDE)).reshape(2, -1).T
    centers = SIDE * (np.column_stack(np.divmod(rng.permutation(9)[:n_spatial], 3)) + 0.5) / 3
    disks = np.linalg.norm(places[:, None] - centers, axis=2) < SIDE / 6
    scattered = rng.random((SIDE**2, n_nonspatial)) < 0.2
    mean = np.full((SIDE**2, N_GENES), 0.2)
    for factors, level in (disks, 10.9), (scattered, 8.9):
        if factors.size:
            mean += level * factors[:, rng.integers(factors.shape[1], size=N_GENES)]
    return np.hstack([disks, scattered]).astype(float), rng.negative_binomial(10, 10 / (10 + mean))


def fields(n_spatial: int, n_nonspatial: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Lognormal factors, smooth or independent, and Poisson counts whose genes and depths differ widely."""
    logs = rng.normal(size=(n_spatial + n_nonspatial, SIDE, SIDE))
    for field in logs[:n_spatial]:
        field[:] = gaussian_filter(field, rng.uniform(2, 4))
        field[:] = (field - field.mean()) / field.std()
    factors = np.exp(logs.reshape(len(logs), SIDE**2).T)
    rates = np.ones((SIDE**2, N_GENES))
    if len(logs):
        rates = factors[:, rng.integers(len(logs), size=N_GENES)] + 0.02 * factors.sum(1, keepdims=True)
    return factors, rng.poisson(rates * np.outer(rng.lognormal(0, 0.3, SIDE**2), rng.lognormal(-0.7, 1.2, N_GENES)))


def simulation(recipe: str, n_spatial: int, n_nonspatial: int, seed: int) -> dict:
    """Whether one fit has the true number of factors, and each true factor's partner the true role."""
    truth, counts = {"shapes": shapes, "fields": fields}[recipe](n_spatial, n_nonspatial, np.random.default_rng(seed))
    adata = ad.AnnData(counts, obsm={"spatial": np.indices((SIDE, SIDE)).reshape(2, -1).T})
    if recipe == "shapes":
        adata.obs["size_factor"] = 1.0
    fit = fitted(adata, "auto", seed)
    spatial, n_true = fit.uns["nsfh"]["factors"]["spatial"].to_numpy(), truth.shape[1]
    roles = spatial[match(truth, fit.obsm["X_nsfh"])[0]] if n_true else spatial
    return {
        "recipe": recipe,
        "fits": 1,
        "number right": len(spatial) == max(n_true, 1),
        "every role right": list(roles) == [i < n_spatial for i in range(max(n_true, 1))],
    }


def main() -> None:
    """Print the tables."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--sections", nargs="+", default=SECTIONS, help="names of files in the folder, without .h5ad")
    options = parser.parse_args()
    if "sections" in options.parts:
        cases = product(options.sections, (20, "auto"))
        show("Five fits each", pd.DataFrame(section(options.data / f"{name}.h5ad", n) for name, n in cases))
    if "genes" in options.parts:
        show("Spatial importance", with_noise_genes(options.data / "xenium_brain.h5ad"))
    if "simulations" in options.parts:
        cases = product(("shapes", "fields"), (0, 2, 4, 8), (0, 3, 6), range(5))
        show("Simulations", pd.DataFrame(simulation(*case) for case in cases).groupby("recipe", as_index=False).sum())


if __name__ == "__main__":
    main()
