"""Flags, names from markers, the report's cost, and the domains' outlines.

    python benchmarks/sharing.py DATA_FOLDER

The folder holds the files that are named below and in regions.py. Run nothing else meanwhile.
"""

import argparse
import logging
import shutil
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import anndata as ad
import numpy as np
import pandas as pd
import shapely
from artifacts import KINDS, planted
from cells import copies
from common import hardware, show
from regions import SEEDS, agreement, sections
from slides import MARKERS

import nsf

PARTS = ("planted", "known", "domains", "cost")
PLANTED_IN = (
    "visium_dlpfc",
    "xenium_brain",
    "slideseq_ovary",
    "merfish_hypothalamus",
    "xenium_marrow",
    "visium_hd_kidney",
)
KEPT_OUT = ("xenium_pancreas", "cosmx_lung", "slideseq_hippocampus_crop")  # planted in only once the rules were final
MOST_PLANTED = 20_000  # observations
FOREIGN = "SCGB|KRT(?:8|18|19)"  # genes of breast tissue, in sections of the cortex


def fitted(adata: ad.AnnData, **options: object) -> ad.AnnData:
    """By the default call."""
    nsf.tl.nsfh(adata, progress=False, **options)
    return adata


def flagged(folder: Path, name: str) -> dict:
    """For each kind, in how many of four draws the factor that follows it best has its flag."""
    base, found = ad.read_h5ad(folder / f"{name}.h5ad"), dict.fromkeys(KINDS, 0)
    middle = np.abs(base.obsm["spatial"] - np.median(base.obsm["spatial"], axis=0)).max(1)
    base = base[np.sort(np.argsort(middle)[:MOST_PLANTED])].copy()
    base.obs = base.obs[[]]
    n_unmatched = 0
    for seed in range(4):
        adata = fitted(planted(base, seed), batch_key="batch")
        shares, flags = nsf.get.factors(adata, style="lda"), nsf.get.summary(adata)["flags"]
        for kind, truth in adata.obsm["planted"].items():
            is_flagged = kind in flags[(likeness := shares.corrwith(truth)).idxmax()]
            found[kind] += is_flagged
            n_unmatched += not is_flagged and likeness.max() < 0.5
    return {"data": name, "kept out": name in KEPT_OUT} | found | {"missed with no factor": n_unmatched}


def known(folder: Path, name: str) -> dict:
    """A factor is of a kind if it has two of its markers among its ten top genes, or its only one among three."""
    adata = fitted(ad.read_h5ad(folder / f"{name}.h5ad"))
    lists = {kind: genes.split() for kind, genes in (each.split(": ") for each in MARKERS[name].split(", "))}
    top, flags = nsf.get.top_genes(adata, 10), nsf.get.summary(adata)["flags"]
    hits = pd.DataFrame(
        {kind: top.head(10 if own[1:] else 3).isin(own).sum() >= len(own[:2]) for kind, own in lists.items()}
    )
    is_known, names = hits.any(axis=1), nsf.tl.annotate(adata, markers=lists)["cell_type"]
    is_right = pd.Series([hits.loc[factor].get(kind, False) for factor, kind in names.items()], names.index)
    rng, is_fitted, by_chance = np.random.default_rng(0), adata.varm["nsfh_loadings"].any(1), []
    for _ in range(20):
        adata.var.loc[is_fitted, "shuffled"] = rng.permutation(adata.var_names[is_fitted])
        names_by_chance = nsf.tl.annotate(adata, markers=lists, gene_symbols="shuffled")["cell_type"]
        by_chance.append((names_by_chance != "no match").mean())
    return {
        "data": name,
        "factors": len(flags),
        "of a known kind": is_known.sum(),
        "of these flagged": (flags[is_known] != "").sum(),
        "other flags": ", ".join(flags[~is_known & (flags != "")]),
        "named as their kind": is_right.sum(),
        "named otherwise": ((names != "no match") & ~is_right).sum(),
        "named, genes shuffled": round(np.mean(by_chance), 3),
    }


def domains(folder: Path) -> Iterator[dict]:
    """The adjusted Rand index with the published regions, by what is set aside."""
    for tissue, _, base in sections(folder):
        for seed in SEEDS:
            for data, adata in {"as it is": base.copy(), "planted": planted(base, seed, KINDS[:-1])}.items():
                table = nsf.get.summary(fitted(adata, rng=seed), n_genes=2)
                choices = {
                    "nothing": table.index[:0],
                    "flagged": table.index[table["flags"] != ""],
                    "flagged but rim": table.index[~table["flags"].isin(["", "rim"])],
                    "foreign": table.index[table["top_genes"].str.contains(FOREIGN) & (tissue == "cortex")],
                }
                row, scores = {"tissue": tissue, "data": data, "n_flagged": len(choices["flagged"])}, {}
                for choice, factors in choices.items():
                    if (factors := tuple(factors[: len(table) - 1])) not in scores:
                        own = nsf.tl.set_aside(adata, factors, copy=True)
                        nsf.tl.domains(own, base.obs["region"].nunique(), rng=seed)
                        scores[factors] = agreement(base, own.obs["nsfh_domain"])
                    row[choice] = scores[factors]
                yield row


def cost(name: str, adata: ad.AnnData, **options: object) -> dict:
    """Of an object with labels, domains and a test."""
    row = {"data": name, "observations": f"{adata.n_obs:,}"}

    def timed(name: str, call: object, *arguments: object, **named: object) -> object:
        began, returned = time.perf_counter(), call(adata, *arguments, **named)
        row[name] = round(time.perf_counter() - began, 1)
        return returned

    timed("fit, s", fitted, **options)
    nsf.tl.cell_types(adata)
    nsf.tl.domains(adata)
    nsf.tl.colocalization(adata)
    row["factors"] = adata.obsm["X_nsfh"].shape[1]
    with TemporaryDirectory() as folder:
        row["report, MB"] = round(timed("report, s", nsf.report, Path(folder, "report.html")).stat().st_size / 1e6, 1)
        timed("export, s", nsf.export, folder)
    n_inside, own_sections = 0, adata.obs["section"] if "library_key" in options else ""
    for section, domain, _, shape in nsf.get.outlines(adata).itertuples(index=False):
        own = adata.obsm["spatial"][(own_sections == section) & (adata.obs["nsfh_domain"] == domain)]
        n_inside += shapely.contains_xy(shape, own).sum()
    return row | {"inside": f"{n_inside / adata.n_obs:.2%}"}


def costs(folder: Path) -> Iterator[dict]:
    """The cortex comes six times, for 24 sections of Visium's size."""
    breast, cortex = (
        ad.read_h5ad(folder / f"{name}.h5ad") for name in ("st_breast_8patients", "visium_dlpfc_4sections")
    )
    yield cost("st_breast_8patients", breast, library_key="section", batch_key="patient")
    cortex = ad.concat([cortex] * 6, label="copy", index_unique="-")
    cortex.obs["section"] = cortex.obs["section"].astype(str) + "_" + cortex.obs["copy"].astype(str)
    yield cost("6 × visium_dlpfc_4sections", cortex, library_key="section")
    yield cost("xenium_pancreas", ad.read_h5ad(folder / "xenium_pancreas.h5ad"))
    yield cost("30 × xenium_brain", copies(folder))


def picture(folder: Path, path: Path) -> None:
    """The top of the pancreas's report, as `nsf fit --cell-types --domains --report` writes it."""
    from playwright.sync_api import sync_playwright

    adata = fitted(ad.read_h5ad(folder / "xenium_pancreas.h5ad"))
    nsf.tl.cell_types(adata)
    nsf.tl.domains(adata)
    with TemporaryDirectory() as scratch, sync_playwright() as playwright:
        report = nsf.report(adata, Path(scratch, "report.html"), title="Human pancreas (data: 10x Genomics)")
        page = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        page.set_viewport_size({"width": 1366, "height": 960})
        page.goto(report.as_uri())
        page.screenshot(path=path)


def main() -> None:
    """Print the tables."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--parts", nargs="*", choices=PARTS, default=PARTS)
    parser.add_argument("--picture", type=Path, help="of the report")
    options = parser.parse_args()
    logging.getLogger("nsf").setLevel("ERROR")
    warnings.simplefilter("ignore")
    print(hardware())
    if options.picture:
        picture(options.data, options.picture)
    if "planted" in options.parts:
        show("Flagged, of four", pd.DataFrame(flagged(options.data, name) for name in PLANTED_IN + KEPT_OUT))
    if "known" in options.parts:
        show("Known kinds of cell", pd.DataFrame(known(options.data, name) for name in MARKERS))
    if "domains" in options.parts:
        table = pd.DataFrame(domains(options.data)).groupby(["data", "tissue"], sort=False).mean()
        show("Domains, by what is set aside", table.sort_index(level=0, sort_remaining=False).round(2).reset_index())
    if "cost" in options.parts:
        show("The report and the export", pd.DataFrame(costs(options.data)))


if __name__ == "__main__":
    main()
