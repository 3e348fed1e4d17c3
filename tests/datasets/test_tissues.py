import anndata as ad
import h5py
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import nsf
from nsf.datasets import _tissues

GENES, SPOTS = ["MOG", "TBCE", "TBCE", "MT-ND1"], ["AAAC-1", "AAAG-1", "AAAT-1"]
COUNTS = {"151673": np.arange(12).reshape(3, 4), "151674": np.arange(12).reshape(3, 4) + 20}
LAYERS = "AAAG-1\t151673\tWM\nAAAC-1\t151673\tL3\nAAAC-1\t151674\tL1\nAAAG-1\t151674\tL6\nAAAT-1\t151674\tL6\n"


def write_matrix(path, counts, barcodes, genes, n_controls=0):
    """As 10x Genomics does."""
    counts = sparse.csr_matrix(counts, dtype=np.int32)
    kinds = ["Gene Expression"] * (len(genes) - n_controls) + ["Negative Control Probe"] * n_controls
    ids = [f"ID{i}" for i in range(len(genes))]
    features = {"name": genes, "id": ids, "feature_type": kinds, "genome": ["Unknown"] * len(genes)}
    with h5py.File(path, "w") as file:
        for name in ("data", "indices", "indptr"):
            file[f"matrix/{name}"] = getattr(counts, name)
        file["matrix/shape"], file["matrix/barcodes"] = counts.shape[::-1], np.array(barcodes, "S")
        for name, values in features.items():
            file[f"matrix/features/{name}"] = np.array(values, "S")


@pytest.fixture
def cortex(server, monkeypatch):
    for name, counts in COUNTS.items():
        files = f"h5/{name}_filtered_feature_bc_matrix.h5", f"10X/{name}/tissue_positions_list.txt"
        write_matrix(server.path(files[0]), counts, SPOTS, GENES)
        server.path(files[1]).write_text(
            "CCCC-1,0,0,0,1,2\nAAAT-1,1,0,2,50,60\nAAAC-1,1,1,1,10,20\nAAAG-1,1,1,3,30,40\n"
        )
        monkeypatch.setitem(_tissues._DLPFC_SECTIONS, name, tuple(map(server.checksum, files)))
    server.path("10X/barcode_level_layer_map.tsv").write_text(LAYERS)
    monkeypatch.setattr(_tissues, "_DLPFC_LAYERS", server.checksum("10X/barcode_level_layer_map.tsv"))


@pytest.mark.filterwarnings("error")
def test_a_section_has_its_counts_places_and_layers(cortex):
    adata = nsf.datasets.visium_dlpfc()
    assert adata.X.toarray().tolist() == COUNTS["151673"].tolist()
    assert adata.obsm["spatial"].tolist() == [[20, 10], [40, 30], [60, 50]]
    assert adata.obs["layer"].astype(str).tolist()[:2] == ["Layer3", "WM"] and adata.obs["layer"].isna().sum() == 1
    assert list(adata.var_names) == ["MOG", "TBCE", "TBCE-1", "MT-ND1"]


def test_sections_come_in_the_order_given(cortex, server):
    adata = nsf.datasets.visium_dlpfc(["151674", 151673])
    assert adata.X.toarray().tolist() == [*COUNTS["151674"].tolist(), *COUNTS["151673"].tolist()]
    assert list(adata.obs_names[2:4]) == ["AAAT-1_151674", "AAAC-1_151673"]
    assert list(adata.obs["section"]) == ["151674"] * 3 + ["151673"] * 3
    assert list(adata.obs["layer"][:4]) == ["Layer1", "Layer6", "Layer6", "Layer3"]
    assert len(server.asked) == len(set(server.asked)) == 5


@pytest.mark.parametrize(
    "name",
    [
        "h5/151673_filtered_feature_bc_matrix.h5",
        "10X/151673/tissue_positions_list.txt",
        "10X/barcode_level_layer_map.tsv",
    ],
)
def test_every_file_of_a_section_is_verified(name, cortex, server):
    server.path(name).write_bytes(server.path(name).read_bytes() + b"\n")
    with pytest.raises(OSError, match=f"{name} did not give the expected file"):
        nsf.datasets.visium_dlpfc()


@pytest.mark.parametrize("sections", ["151507", [], ["151673", "x"], None])
def test_unknown_sections_are_refused(sections, server):
    with pytest.raises(ValueError, match="Choose from '151673', '151674'"):
        nsf.datasets.visium_dlpfc(sections)


@pytest.mark.parametrize("sections", ["151673", "151674", ["151674", "151673"]])
def test_a_local_file_gives_what_a_download_gives(sections, cortex, tmp_path, monkeypatch):
    downloaded, saved = nsf.datasets.visium_dlpfc(sections), nsf.datasets.visium_dlpfc(list(COUNTS))
    saved.obs["held_out"] = False
    saved.obs_names = [f"{section}_{spot}" for section in COUNTS for spot in SPOTS]
    saved.write_h5ad(tmp_path / "visium_dlpfc_4sections.h5ad")
    saved = saved[:3].copy()
    saved.obs_names = SPOTS
    saved.write_h5ad(tmp_path / "visium_dlpfc.h5ad")
    monkeypatch.setenv("NSF_DATA", str(tmp_path))
    assert_same(nsf.datasets.visium_dlpfc(sections), downloaded)


def assert_same(left, right):
    pd.testing.assert_frame_equal(left.obs, right.obs, check_index_type=False)
    assert list(left.var_names) == list(right.var_names) and list(left.var) == list(right.var)
    assert (left.X != right.X).nnz == 0 and not left.is_view
    np.testing.assert_allclose(left.obsm["spatial"], right.obsm["spatial"])


def publish_cells(server, source, adata):
    """With what the instrument also writes: a control probe, and a cell with too few counts."""
    counts = sparse.bmat([[adata.X, None], [np.eye(1, adata.n_vars) * 9, [[5]]]])
    ids, genes = [*adata.obs_names, "0"], [*adata.var_names, "NegControlProbe_00042"]
    write_matrix(server.path(f"{source}/cell_feature_matrix.h5"), counts, ids, genes, n_controls=1)
    x, y = np.vstack([adata.obsm["spatial"], [1, 1]]).T
    table = pd.DataFrame({"cell_id": ids, "x_centroid": x, "y_centroid": y, "cell_area": 50.0})
    table.to_csv(server.path(f"{source}/cells.csv.gz"), index=False)


@pytest.fixture
def cells(monkeypatch):
    adata = ad.AnnData(
        sparse.csr_matrix([[10, 0], [3, 8]]),
        pd.DataFrame(index=["1", "2"]),
        pd.DataFrame({"gene_ids": ["ID0", "ID1"]}, index=["Gad1", "Prox1"]),
        obsm={"spatial": np.array([[1.25, 2.5], [30.75, 4.1]])},
    )
    monkeypatch.setattr(_tissues, "_XENIUM_CONTENT", _tissues._digest(adata))
    return adata


@pytest.mark.filterwarnings("error")
def test_cells_are_downloaded_once_without_controls_and_poor_cells(cells, server):
    publish_cells(server, "one", cells)
    assert_same(nsf.datasets.xenium_brain(), cells)
    assert_same(nsf.datasets.xenium_brain(), cells)
    assert server.asked == ["/one/cell_feature_matrix.h5", "/one/cells.csv.gz"]


@pytest.mark.parametrize("fault", ["count", "gene", "place", "cell_feature_matrix.h5", "cells.csv.gz"])
def test_other_cells_are_refused_and_not_kept(fault, cells, server, cache):
    other = cells.copy()
    other.X.data[0] += fault == "count"
    other.obsm["spatial"][0, 0] += fault == "place"
    other.var_names = ["Gad2" if fault == "gene" else "Gad1", "Prox1"]
    publish_cells(server, "one", other)
    if "." in fault:
        server.path(f"one/{fault}").write_bytes(server.path(f"one/{fault}").read_bytes()[:60])
    with pytest.raises(OSError, match="one did not give the expected files"):
        nsf.datasets.xenium_brain()
    assert [path for path in cache.rglob("*") if path.is_file()] == []
    publish_cells(server, "one", cells)
    assert_same(nsf.datasets.xenium_brain(), cells)


@pytest.mark.slow
def test_the_checksum_of_the_cells_is_that_of_the_public_data(real_path, server, monkeypatch):
    monkeypatch.setenv("NSF_DATA", str(real_path("xenium_brain.h5ad").parent))
    saved = nsf.datasets.xenium_brain()
    assert saved.shape == (36_419, 248)
    publish_cells(server, "one", saved)
    monkeypatch.delenv("NSF_DATA")
    assert_same(nsf.datasets.xenium_brain(), saved)
