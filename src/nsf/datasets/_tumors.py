import zlib
from typing import Any

import anndata as ad
import numpy as np
import pandas as pd
import scipy.sparse as sp
from anndata import AnnData

from nsf.datasets import _files

_REPOSITORY = "https://raw.githubusercontent.com/almaan/her2st"
_COUNTS = "e75e5c53a994726a8ad251aaf653a02d7932eb6a/data/ST-cnts/{}.tsv.gz"
_SPOTS = "9f2260c6aa8347996955d53f0a5f06ac14c93470/data/ST-spotfiles/{}_selection.tsv"
_LABELS = "9f2260c6aa8347996955d53f0a5f06ac14c93470/data/ST-pat/lbl/{}_labeled_coordinates.tsv"

_SECTIONS = [patient + number for patient in "ABCDEFGH" for number in "123"]
_LABELED = "A1", "B1", "C1", "D1", "E1", "F1", "G2", "H1"
_NODE_POSITIVE = "C", "F", "G", "H"
_PITCH = 200  # µm from spot to spot
_FEWEST_SPOTS = 50  # in which a gene is detected


def st_breast() -> AnnData:
    """Load three sections from each of eight HER2-positive breast tumors, from Andersson et al. (2021).

    The study's own tables are downloaded once into the cache of :func:`visium_dlpfc`, from fixed commits of the
    repository almaan/her2st. No checksum verifies them. In `NSF_DATA` the file is `st_breast_8patients.h5ad`.

    Returns
    -------
    Raw counts of the genes that are detected in at least 50 of the 10,270 spots, with `obsm["spatial"]` in µm. `obs`
    has `"patient"`, `"section"`, `"node_positive"` for whether the cancer had reached the lymph nodes, and `"label"`
    as the study's pathologist annotated one section of each patient. Undetermined spots have no label. The sections
    are not aligned, and there is no image.

    Examples
    --------
    >>> adata = nsf.datasets.st_breast()  # doctest: +SKIP
    """
    path = _files.local("st_breast_8patients.h5ad")
    adata = ad.read_h5ad(path) if path else _download()
    adata.obs = adata.obs[["patient", "section", "node_positive", "label"]].copy()
    return adata


def _download() -> AnnData:
    adata = ad.concat({name: _section(name) for name in _SECTIONS}, join="outer", label="section", index_unique="_")
    patients = adata.obs["section"].str[0].astype("category")
    adata.obs = adata.obs.astype({"label": "category"})
    adata.obs["patient"], adata.obs["node_positive"] = patients, patients.isin(_NODE_POSITIVE)
    return adata[:, adata.var_names[adata.X.getnnz(axis=0) >= _FEWEST_SPOTS].sort_values()].copy()


def _section(name: str) -> AnnData:
    counts = _table(_COUNTS.format(name), index_col=0)
    places = _by_spot(_table(_SPOTS.format(name), usecols=["x", "y", "new_x", "new_y"]))
    obs = pd.DataFrame({"label": None}, counts.index.rename(None))
    if name in _LABELED:
        labels = _by_spot(_table(_LABELS.format(name), usecols=["x", "y", "label"]))["label"]
        obs["label"] = labels[labels != "undetermined"]
    spatial = _PITCH * places.loc[obs.index, ["new_x", "new_y"]].to_numpy(float)
    return AnnData(sp.csr_matrix(counts, dtype=np.int32), obs, {"var_names": counts.columns}, obsm={"spatial": spatial})


def _table(file: str, **reading: Any) -> pd.DataFrame:
    url = f"{_REPOSITORY}/{file}"
    path = _files.download(url, None, f"st_breast/{file.rpartition('/')[2]}")
    try:
        return pd.read_csv(path, sep="\t", **reading)
    except (ValueError, OSError, EOFError, zlib.error) as error:
        path.unlink()  # or the cache would give it again
        raise OSError(f"{url} did not give the expected file. Try again, or from another network. {error}") from error


def _by_spot(table: pd.DataFrame) -> pd.DataFrame:
    """Indexed as the counts are, by the place on the array: "10x13". The labels have only the measured places."""
    table = table.dropna(subset=["x", "y"])
    return table.set_axis([f"{round(x)}x{round(y)}" for x, y in zip(table["x"], table["y"], strict=True)])
