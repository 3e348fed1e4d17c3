"""An AnnData as each instrument would write it. Each writer returns the flags that `nsf fit` needs for that."""

import anndata as ad
import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.io import mmwrite


def with_control(adata, name):
    return adata.to_df().astype(int).assign(**{name: np.random.default_rng(0).poisson(30, adata.n_obs)})


def cells(adata, x, y, **columns):
    return pd.DataFrame(columns | {x: adata.obsm["spatial"][:, 0], y: adata.obsm["spatial"][:, 1]})[::-1]


def write_10x(folder, counts, types):
    folder.mkdir(parents=True)
    mmwrite(folder / "matrix.mtx", sp.coo_array(counts.to_numpy().T))
    (folder / "barcodes.tsv").write_text("\n".join(counts.index))
    (folder / "features.tsv").write_text("\n".join(f"{n}\t{n}\t{t}" for n, t in zip(counts, types, strict=True)))


def xenium(adata, folder):
    types = ["Gene Expression"] * adata.n_vars + ["Negative Control Probe"]
    write_10x(folder / "cell_feature_matrix", with_control(adata, "control"), types)
    cells(adata, "x_centroid", "y_centroid", cell_id=adata.obs_names).to_csv(folder / "cells.csv.gz", index=False)
    return []


def visium_hd(adata, folder):
    bins = folder / "binned_outputs" / "square_016um"
    write_10x(bins / "filtered_feature_bc_matrix", adata.to_df().astype(int), ["Gene Expression"] * adata.n_vars)
    (bins / "spatial").mkdir()
    positions = cells(adata, "pxl_col_in_fullres", "pxl_row_in_fullres", barcode=adata.obs_names, in_tissue=1)
    positions.to_parquet(bins / "spatial" / "tissue_positions.parquet", index=False)
    return ["--bin-size", "16"]


def merscope(adata, folder):
    with_control(adata, "Blank-1").reset_index(drop=True).to_csv(folder / "cell_by_gene.csv", index_label="cell")
    table = cells(adata, "center_x", "center_y", fov=np.arange(adata.n_obs) // 108)
    table.to_csv(folder / "cell_metadata.csv", index_label="EntityID")
    return []


def cosmx(adata, folder):
    ids = dict(zip(("fov", "cell_ID"), np.add(np.divmod(np.arange(adata.n_obs), 108), 1), strict=True))
    with_control(adata, "SystemControl1").assign(**ids).to_csv(folder / "a_exprMat_file.csv", index=False)
    cells(adata, "CenterX_global_px", "CenterY_global_px", **ids).to_csv(folder / "a_metadata_file.csv", index=False)
    return []


def spatialdata_store(adata, folder):
    import spatialdata as sd

    circles = sd.models.ShapesModel.parse(adata.obsm.pop("spatial"), geometry=0, radius=0.5)
    adata.obs["region"], adata.obs["id"] = pd.Categorical(["cells"] * adata.n_obs), np.arange(adata.n_obs)
    table = sd.models.TableModel.parse(adata, region="cells", region_key="region", instance_key="id")
    folder.rmdir()
    sd.SpatialData(shapes={"cells": circles}, tables={"rna": table, "other": ad.AnnData(np.ones((2, 2)))}).write(folder)
    return ["--table-key", "rna", "--min-counts", "1"]
