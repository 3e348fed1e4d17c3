"""Whether `tl.differential` holds its error rates, and how often it finds a doubled factor.

    python benchmarks/differential.py DATA_FOLDER

The folder holds st_breast_8patients.h5ad with `obs["patient"]` and `obs["section"]`. Only the part `splits` reads it.
The part `designs` needs statsmodels.
"""

import argparse
import logging
import warnings
from itertools import combinations
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
from common import hardware, show
from formulaic import model_matrix
from scipy import stats
from scipy.optimize import linear_sum_assignment

import nsf
from nsf._core.analysis.differential import estimate, jointly

PARTS = ("splits", "shares", "designs", "fits")
ALPHA = 0.05
SHARES = [  # samples a side, factors, doubled ones, and what else
    (3, 12, 0, ""),
    (3, 3, 1, ""),
    (3, 6, 1, ""),
    (3, 12, 1, ""),
    (5, 6, 1, ""),
    (5, 12, 1, ""),
    (8, 6, 1, ""),
    (8, 12, 1, ""),
    (5, 12, 4, ""),
    (5, 30, 1, "private factors"),
    (5, 8, 1, "domains"),
    (5, 8, 0, "domains, one group deeper"),
]
DESIGNS = {  # the levels of `a` and of `t`, the subjects of each `a`, the formula, and how far subjects' slopes differ
    "all of four groups": (4, 1, 3, "C(a)", None),
    "an interaction": (2, 2, 3, "C(a) * C(t)", None),
    "a curve that differs by group": (2, 5, 2, "C(a) * bs(t, df=3)", None),
    "subjects: between groups": (2, 4, 4, "t + C(a)", 0),
    "subjects: a slope that differs by group": (2, 4, 4, "C(a) * t", 0),
    "the same, and by subject": (2, 4, 4, "C(a) * t", 0.2),
    "subjects: any course that differs by group": (2, 4, 4, "C(a) * C(t)", 0.2),
}
FITS = {  # the arguments of the cohort, and `batch_key`
    "no batches": ({}, None),
    "batch = condition": ({}, "condition"),
    "batch = condition, gene effects": ({"gene_effects": 0.3}, "condition"),
    "batch = condition, separate programs": ({"separate": True}, "condition"),
    "batch = sample": ({}, "sample"),
    "one group deeper": ({"one_deeper": True}, None),
    "shallow": ({"depth": 30}, None),
}
N_FACTORS, N_SPATIAL, N_GENES, SIDE = 6, 4, 150, 13


def t_test(shares: np.ndarray, treated: np.ndarray) -> np.ndarray:
    """The p-values of log shares."""
    return stats.ttest_ind(np.log(shares[treated]), np.log(shares[~treated])).pvalue


def splits(path: Path, batch_key: str | None) -> dict:
    """Every way to halve the patients."""
    adata = ad.read_h5ad(path)
    nsf.pp.filter_spots(adata)
    nsf.tl.nsfh(adata, "auto", library_key="section", batch_key=batch_key, progress=False)
    samples, tables, plain = nsf.get.samples(adata, "patient"), [], []
    for half in combinations(samples.obs_names[1:], samples.n_obs // 2):
        adata.obs["half"] = adata.obs["patient"].isin(half)
        tables.append(nsf.tl.differential(adata, "half", sample_key="patient"))
        plain.append(t_test(samples.X, samples.obs_names.isin(half)))
    pvalues = pd.concat(tables)["pvalue"]
    return {
        "batch_key": str(batch_key),
        "factors": samples.n_vars,
        "p < 0.05": round((pvalues < ALPHA).mean(), 3),
        "p < 0.01": round((pvalues < 0.01).mean(), 3),
        "splits with a discovery": f"{sum((table['padj'] < ALPHA).any() for table in tables)} of {len(tables)}",
        "t-test, p < 0.05": round(np.mean(np.array(plain) < ALPHA), 3),
    }


def score(table: pd.DataFrame, plain: np.ndarray, doubled: np.ndarray) -> dict:
    """Of one cohort, beside the t-test's p-values."""
    row = {}
    for prefix, pvalues in {"": table["pvalue"].to_numpy(), "t-test ": plain}.items():
        found = stats.false_discovery_control(pvalues) < ALPHA
        row[f"{prefix}FDR"] = found[~doubled].sum() / max(found.sum(), 1)
        row[f"{prefix}found"] = found[doubled].mean() if doubled.any() else np.nan
    covers = (table["ci_low"] <= doubled) & (doubled <= table["ci_high"])
    change = table["log2_fold_change"][doubled].mean()
    return row | {"change": change, "covers 1": covers[doubled].mean(), "covers 0": covers[~doubled].mean()}


def amounts(rng: np.random.Generator, treated: np.ndarray, doubled: np.ndarray) -> np.ndarray:
    """Samples × factors. The factors differ in size, and in how much they vary between samples: by about 30%."""
    sizes, spreads = rng.normal(0, 0.5, len(doubled)), 0.3 * rng.lognormal(0, 0.3, len(doubled))
    return rng.lognormal(sizes, spreads, (len(treated), len(doubled))) * (1 + np.outer(treated, doubled))


def depths(rng: np.random.Generator, treated: np.ndarray, one_deeper: bool) -> np.ndarray:
    """From 1 to 7."""
    return 7.0 ** (treated if one_deeper else rng.permutation(np.linspace(0, 1, len(treated))))


def of_shares(seed: int, n: int, n_factors: int, n_doubled: int, kind: str) -> dict:
    """A cohort whose counts by factor are drawn directly, without a fit."""
    rng, treated, doubled = np.random.default_rng(seed), np.arange(2 * n) >= n, np.arange(n_factors) < n_doubled
    means = amounts(rng, treated, doubled)
    if "private" in kind:  # half of the factors are large in one sample, and a noisy trace in the others
        private = np.arange(n_factors // 2, n_factors)
        means[:, private] *= rng.lognormal(np.log(0.02), 0.7, (2 * n, len(private)))
        means[rng.integers(2 * n, size=len(private)), private] *= 200
    totals = (depths(rng, treated, "deeper" in kind) * (200 if "domains" in kind else 50_000)).astype(int)
    counts = rng.multinomial(totals, means / means.sum(1, keepdims=True))
    n_obs = totals if "domains" in kind else np.full(2 * n, 200)
    found = estimate(counts, n_obs, np.column_stack([np.ones(2 * n), treated]), 1)
    low, high = found.interval(1 - ALPHA)
    table = pd.DataFrame({"log2_fold_change": found.change, "ci_low": low, "ci_high": high, "pvalue": found.pvalues()})
    return score(table, t_test((counts + 0.5) / totals[:, None], treated), doubled)


def of_design(seed: int, n_groups: int, n_times: int, n: int, formula: str, slopes: float | None) -> dict:
    """Eight factors that do not follow the formula's last term. With subjects, three samples are lost.

    statsmodels gets the log ratio of the first two, and so does a second call of ours.
    """
    from statsmodels.api import OLS, MixedLM

    rng, (a, t, replicate) = np.random.default_rng(seed), np.indices((n_groups, n_times, n)).reshape(3, -1)
    logs, subjects = np.log(amounts(rng, np.zeros(len(a)), np.zeros(8))), None
    if slopes is not None:
        subjects = a * n + replicate
        logs += rng.normal(0, 0.4 * rng.lognormal(0, 0.5, 8), (n_groups * n, 8))[subjects]
        logs += rng.normal(0, slopes, (n_groups * n, 8))[subjects] * t[:, None]
        kept = np.flatnonzero(~np.isin(subjects * n_times + t, [1, 7, n * n_times + 2]))
        a, t, logs, subjects = (each[kept] for each in (a, t, logs, subjects))
    design, counts = model_matrix(formula, pd.DataFrame({"a": a, "t": t})), rng.poisson(5000 * np.exp(logs))
    tested = np.eye(design.shape[1])[list(design.model_spec.term_slices.values())[-1]]
    design = design.to_numpy(float)
    options = np.full(len(a), 500), design, list(tested.argmax(1)), subjects
    ratio = np.log2(counts[:, 0] / counts[:, 1])
    if subjects is None:
        peer = OLS(ratio, design).fit().f_test(tested)
    else:
        with warnings.catch_warnings(action="ignore"):  # about a variance of zero
            peer = MixedLM(ratio, design, subjects).fit().f_test(np.pad(tested, [(0, 0), (0, 1)]))
    return {"ours": jointly(counts, *options), "of two": jointly(counts[:, :2], *options)[0], "peer": peer.pvalue}


def designs(name: str, n_draws: int) -> dict:
    """The shares of p-values under 0.05, and how far ours for two factors are from those of statsmodels."""
    rows = pd.DataFrame([of_design(seed, *DESIGNS[name]) for seed in range(n_draws)])
    return {
        "design": name,
        "p < 0.05": round((np.concatenate(rows["ours"]) < ALPHA).mean(), 3),
        "statsmodels": round((rows["peer"].astype(float) < ALPHA).mean(), 3),
        "median gap of p": round((rows["of two"] - rows["peer"]).abs().median(), 4),
    }


def cohort(
    seed: int,
    n: int,
    doubled: np.ndarray,
    *,
    depth: float = 200,
    gene_effects: float = 0,
    one_deeper: bool = False,
    separate: bool = False,
) -> ad.AnnData:
    """Poisson counts of gene programs, with a section for each sample and the truth in `varm` and `uns`."""
    rng, treated = np.random.default_rng(seed), np.arange(2 * n) >= n
    spots = np.indices((SIDE, SIDE), float).reshape(2, -1).T
    smoothing = np.linalg.cholesky(np.exp(-np.square(spots[:, None] - spots).sum(2) / 18) + 1e-6 * np.eye(len(spots)))
    fields = rng.normal(size=(2 * n, len(spots), N_FACTORS))
    fields[..., :N_SPATIAL] = smoothing @ fields[..., :N_SPATIAL]
    factors, means = np.exp(1.2 * fields), amounts(rng, treated, doubled)
    scales = (depth * depths(rng, treated, one_deeper) / means.sum(1))[:, None] * means
    factors *= scales[:, None] / factors.mean(1, keepdims=True)
    loadings = rng.dirichlet(np.full(N_GENES, 0.2), N_FACTORS)
    if separate:  # each gene is in one program
        loadings = np.kron(np.eye(N_FACTORS), np.full(N_GENES // N_FACTORS, N_FACTORS / N_GENES))
    effects = rng.lognormal(0, gene_effects, (2, 1, N_GENES))[treated.astype(int)]
    counts = rng.poisson(factors @ loadings * effects).reshape(-1, N_GENES).astype(np.float32)
    samples = np.repeat(np.arange(2 * n), len(spots))
    obs = pd.DataFrame({"sample": samples, "condition": treated[samples]}).rename(index=str)
    truth = {"varm": {"truth": loadings.T}, "uns": {"truth": factors.sum(1)}}
    return ad.AnnData(counts, obs, obsm={"spatial": np.tile(spots, (2 * n, 1))}, **truth)


def of_fit(seed: int, options: dict, batch_key: str | None) -> dict:
    """A cohort from its counts to the table. The seeds go through 3 to 8 samples a side, and double each factor."""
    n, doubled = 3 + (seed + seed // 6) % 6, np.arange(N_FACTORS) == seed % N_FACTORS
    adata, treated = cohort(seed, n, doubled, **options), np.arange(2 * n) >= n
    nsf.tl.nsfh(adata, N_FACTORS, n_spatial=N_SPATIAL, library_key="sample", batch_key=batch_key, progress=False)
    likeness = np.corrcoef(adata.varm["truth"].T, nsf.get.loadings(adata, style="lda").T)[:N_FACTORS, N_FACTORS:]
    partners = linear_sum_assignment(likeness, maximize=True)[1]
    table = nsf.tl.differential(adata, "condition", sample_key="sample").iloc[partners]
    samples = nsf.get.samples(adata, "sample")
    ideal = estimate(adata.uns["truth"], samples.obs["n_obs"].to_numpy(), np.column_stack([np.ones(2 * n), treated]), 1)
    row = score(table, t_test(samples.X[:, partners], treated), doubled)
    return row | {"change, true shares": ideal.change[doubled].item()}


def means_of(rows: list[dict]) -> dict:
    """Over cohorts."""
    return pd.DataFrame(rows).mean().round(3).to_dict()


def main() -> None:
    """Print the tables."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--draws", type=int, default=500, help="cohorts in each row of `shares` and `designs`")
    parser.add_argument("--fits", type=int, default=12, help="cohorts in each row of `fits`")
    options = parser.parse_args()
    logging.getLogger("nsf").setLevel("ERROR")
    print(hardware())
    if "splits" in options.parts:
        rows = [splits(options.data / "st_breast_8patients.h5ad", batch_key) for batch_key in ("patient", None)]
        show("Eight patients in halves", pd.DataFrame(rows))
    if "shares" in options.parts:
        rows = [
            dict(zip(("a side", "factors", "doubled", "with"), case, strict=True))
            | means_of([of_shares(seed, *case) for seed in range(options.draws)])
            for case in SHARES
        ]
        show("Simulated shares", pd.DataFrame(rows))
    if "designs" in options.parts:
        show("Designs", pd.DataFrame([designs(name, options.draws) for name in DESIGNS]))
    if "fits" in options.parts:
        rows = [
            {"cohorts": name} | means_of([of_fit(seed, *case) for seed in range(options.fits)])
            for name, case in FITS.items()
        ]
        show("Fits of simulated counts", pd.DataFrame(rows))


if __name__ == "__main__":
    main()
