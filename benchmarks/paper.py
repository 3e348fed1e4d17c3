"""The paper's simulation study, and its comparison of models on any section.

    python benchmarks/paper.py SECTION.h5ad --out FOLDER

Tables are printed and figures are written to the folder. MEFISTO needs the extra `mefisto`.
"""

import argparse
import time
from functools import partial
from pathlib import Path

import anndata as ad
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from common import hardware, show

import nsf
from nsf._adata.inputs.models import NONNEGATIVE
from nsf._core.model.postprocess import match

SIMULATIONS = {"ggblocks": nsf.datasets.ggblocks, "quilt": nsf.datasets.quilt}
FITS = ("fa", "pnmf", "mefisto", "rsf", "nsf", "nsfh", "nsfh inducing")
PARTS = ("simulations", "seeds", "comparison")


def simulation_study(name: str, fits: list[str], out: Path) -> list[dict]:
    """Every model with 4 factors, and NSFH with 7, on one simulation."""
    adata = SIMULATIONS[name]()
    truth, rows = adata.obsm["true_factors"][:, :4], []
    maps = {"truth": truth}
    for label in fits:
        model, _, method = label.partition(" ")
        options = ({"method": method} if method else {}) | ({"n_spatial": 4} if model == "nsfh" else {})
        # As in the paper, only the real-valued models see normalized counts.
        size_factors = adata.X.sum(1) / np.median(adata.X.sum(1)) if model in ("fa", "rsf", "mefisto") else None
        began = time.perf_counter()
        getattr(nsf.tl, model)(adata, 7 if model == "nsfh" else 4, size_factors=size_factors, progress=False, **options)
        partners, r = match(truth, adata.obsm[f"X_{model}"], signed=model in NONNEGATIVE)
        maps[label] = adata.obsm[f"X_{model}"][:, partners]
        rows.append(
            {"data": name, "model": label, "lowest r": r.min(), "seconds": round(time.perf_counter() - began, 1)}
        )

    side = round(adata.n_obs**0.5)
    figure, axes = plt.subplots(4, len(maps), figsize=(1.2 * len(maps), 5), layout="constrained")
    for column, (label, values) in zip(axes.T, maps.items(), strict=True):
        column[0].set_title(label, fontsize=9)
        for ax, factor in zip(column, values.T, strict=True):
            ax.imshow(factor.reshape(side, side), cmap="coolwarm" if values.min() < 0 else "viridis")
            ax.axis("off")
    figure.savefig(out / f"{name}.png", dpi=100)
    return rows


def authors_simulation(path: Path, mefisto: bool) -> dict:
    """The lowest r of each model on a simulation by the paper's authors, which has only the four shapes."""
    adata, row = ad.read_h5ad(path), {"data": path.stem}
    for label in ("nsf", "nsf inducing", "pnmf", "rsf", "fa", *["mefisto"] * mefisto):
        model, _, method = label.partition(" ")
        options = {"size_factors": None, "method": method or "auto"} if model in ("nsf", "pnmf") else {}
        getattr(nsf.tl, model)(adata, 4, layer="counts", progress=False, **options)
        _, r = match(adata.obsm["spfac"], adata.obsm[f"X_{model}"], signed=model in NONNEGATIVE)
        row[label] = r.min().round(3)
    return row


def over_seeds(name: str) -> dict:
    """NSFH on ten simulations."""
    lowest, right_roles = [], 0
    for seed in range(10):
        adata = nsf.tl.nsfh(SIMULATIONS[name](rng=seed), 7, n_spatial=4, rng=seed, progress=False, copy=True)
        partners, r = match(adata.obsm["true_factors"], adata.obsm["X_nsfh"])
        lowest.append(r.min())
        right_roles += bool((partners[:4] < 4).all())
    return {"data": name, "lowest r": min(lowest), "runs with every role right": right_roles}


def comparison(adata: ad.AnnData, n_factors: list[int], mefisto: bool, out: Path, credit: str) -> None:
    """All models, with spots and with counts held out."""
    for holdout in ("spots", "counts"):
        compare = partial(nsf.tl.compare, adata, n_spatial="half", holdout=holdout, progress=False)
        tables = [compare(n_factors=n_factors)]
        if holdout == "spots":
            tables.append(compare(models="nsfh", likelihoods="nb", n_factors=n_factors))
            if mefisto:
                tables.append(compare(models="mefisto", n_factors=min(n_factors)))
        table = pd.concat(tables, ignore_index=True)
        show(f"Held-out {holdout}", table.round({"seconds": 1, "sparsity": 2}))
        figure = nsf.pl.compare(table, return_fig=True)
        figure.suptitle(f"Held-out {holdout}. {credit}", fontsize=9, parse_math=False)
        figure.savefig(out / f"compare_{holdout}.png", dpi=100)


def main() -> None:
    """Run the chosen parts."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument(
        "section", type=Path, nargs="?", help="an .h5ad file with raw counts; without it, no comparison"
    )
    parser.add_argument("--out", type=Path, default=Path("benchmark_figures"))
    parser.add_argument("--parts", nargs="*", choices=PARTS, default=PARTS)
    parser.add_argument("--n-factors", nargs="+", type=int, default=[6, 12, 20])
    parser.add_argument("--no-mefisto", action="store_true", help="it takes minutes, and much memory on large sections")
    parser.add_argument("--authors", nargs="+", type=Path, help="simulations from willtownes/nsf-paper, as .h5ad")
    parser.add_argument("--credit", default="", help="the data's source, for the figures")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    print(hardware())

    if "simulations" in options.parts:
        fits = [label for label in FITS if not (options.no_mefisto and label == "mefisto")]
        show(
            "Simulations",
            pd.DataFrame(row for name in SIMULATIONS for row in simulation_study(name, fits, options.out)),
        )
    if options.authors:
        show("Lowest r", pd.DataFrame(authors_simulation(path, not options.no_mefisto) for path in options.authors))
    if "seeds" in options.parts:
        show("Ten seeds", pd.DataFrame(map(over_seeds, SIMULATIONS)))
    if "comparison" in options.parts and options.section is not None:
        comparison(
            ad.read_h5ad(options.section), options.n_factors, not options.no_mefisto, options.out, options.credit
        )


if __name__ == "__main__":
    main()
