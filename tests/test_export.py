"""The files are read back with other libraries."""

import json

import anndata as ad
import geopandas as gpd
import instruments
import numpy as np
import openpyxl
import pandas as pd
import pytest
import shapely
from helpers import ODD_NAMES, fit, small

import nsf
from nsf._cli import main
from nsf._export import _files, _ids, _outlines

IN_FILES = ["%3Cscript%3E", "=1+1", "SEPT2", "L2%2F3"]


def table(path):
    return pd.read_csv(path, dtype=str, keep_default_na=False, index_col=0)


def inside(path, coords, domains):
    shapes = gpd.read_file(path).set_index("name").geometry
    return np.mean(shapely.contains_xy(shapes[domains].to_numpy(), *coords.T))


@pytest.fixture(scope="module")
def folder(_shared, tmp_path_factory):
    nsf.export(_shared, folder := tmp_path_factory.mktemp("export") / "new" / "results")
    return folder


def test_the_workbook_has_the_tables_with_text_as_text(folder, _shared):
    book = openpyxl.load_workbook(folder / "tables.xlsx")
    assert {cell.data_type for sheet in book for row in sheet.iter_rows() for cell in row} <= set("snb")
    for sheet in ("factors", "labels", "domains", "loadings"):
        assert [cell.value for cell in book[sheet]["A"][1:5]] == ODD_NAMES
    assert [cell.value for cell in book["loadings"][1][1:5]] == ODD_NAMES
    sheets = pd.read_excel(folder / "tables.xlsx", None, keep_default_na=False)
    np.testing.assert_allclose(sheets["loadings"].set_index("gene"), nsf.get.loadings(_shared))
    assert "{=1}" in set(sheets["enrichment"]["term"]) and "Townes" in sheets["methods"].iloc[0, 0]
    for tool in ("colocalization", "neighborhood_genes", "distance"):
        np.testing.assert_allclose(sheets[tool]["padj"], _shared.uns[f"nsfh_{tool}"]["table"]["padj"])
    assert list(sheets["differential"]["factor"][:4]) == ODD_NAMES


def test_each_section_has_its_groups_and_outlines(folder, _shared):
    for name, ending in zip(ODD_NAMES, IN_FILES, strict=True):
        own = _shared[_shared.obs["section"] == name]
        expected = own.obs[["nsfh_label", "nsfh_domain"]].astype(str).rename_axis("Barcode")
        pd.testing.assert_frame_equal(table(folder / f"loupe/groups_{ending}.csv"), expected, check_dtype=False)
        groups = table(folder / f"xenium_explorer/labels_{ending}.csv")
        assert groups.index.name == "cell_id" and list(groups["group"]) == list(own.obs["nsfh_label"])
        assert groups["color"].str.fullmatch("#[0-9a-f]{6}").all()
        assert inside(folder / f"qupath/domains_{ending}.geojson", own.obsm["spatial"], own.obs["nsfh_domain"]) == 1
    properties = json.loads((folder / "qupath/domains_SEPT2.geojson").read_text())["features"][0]["properties"]
    assert properties["objectType"] == "annotation"
    assert properties["classification"] == {"name": "<script>", "color": [0x1F, 0x77, 0xB4]}


def test_the_shapes_open_as_a_spatialdata(folder, _shared):
    import spatialdata

    shapes = spatialdata.read_zarr(folder / "domains.zarr").shapes
    assert len(shapes) == 4 and set(shapes["nsfh_domains_L2_3"]["section"]) == {"L2/3"}
    expected = nsf.get.outlines(_shared).query("section == 'L2/3'")
    assert list(shapes["nsfh_domains_L2_3"].geometry) == list(expected.geometry)


def test_from_xenium_s_folder_to_its_viewers_by_the_command_line(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    instruments.xenium(adata := small(), tmp_path / "run")
    (tmp_path / "run/experiment.xenium").write_text('{"pixel_size": 0.25}')
    assert main(["fit", "run", "-o", "a.h5ad", "-n", "4", "--domains", "3", "--report", "a.html"]) == 0
    assert "<title>run</title>" in (tmp_path / "a.html").read_text("utf-8")
    fitted = ad.read_h5ad("a.h5ad")[::-2].copy()
    fitted.obs_names = [f"cell {i}" for i in range(fitted.n_obs)]
    fitted.write_h5ad("b.h5ad")
    assert main(["export", "b.h5ad", "-o", "out"]) == main(["report", "b.h5ad", "-o", "b.html", "--title", "T"]) == 0
    assert {path.name for path in (tmp_path / "out").iterdir()} == {
        "tables.xlsx",
        "xenium_explorer",
        "qupath",
        "domains.zarr",
    }
    groups = table("out/xenium_explorer/domains.csv")["group"]
    assert list(groups.index) == list(adata.obs_names[::-2]) and list(groups) == list(fitted.obs["nsfh_domain"])
    assert inside("out/qupath/domains.geojson", adata[groups.index].obsm["spatial"] / 0.25, groups) == 1
    capsys.readouterr()
    assert main(["export", "b.h5ad", "-o", "out"]) == 1 and "--overwrite" in capsys.readouterr().err
    assert main(["export", "b.h5ad", "-o", "out", "--overwrite", "--pixel-size", "1"]) == 0
    assert inside("out/qupath/domains.geojson", adata[groups.index].obsm["spatial"], groups) == 1


@pytest.mark.warns("all 1 domain", "fitted as", "noise", sometimes=True)
def test_joined_visium_sections_get_their_barcodes_back(real_path, tmp_path):
    one = nsf.read(real_path("spaceranger_small"))
    one.var_names_make_unique()
    adata = fit(ad.concat({"a": one, "A": one}, label="slide", index_unique="-"), 2, library_key="slide")
    written = nsf.export(nsf.tl.domains(adata, 2, scale=0, copy=True), tmp_path)
    files = [path for path in written if path.suffix == ".csv"]
    assert {path.name.lower() for path in files} == {"groups_a.csv", "groups_a_2.csv"}
    assert all(list(table(path).index) == list(one.obs_names) for path in files)


@pytest.mark.parametrize(
    ("name", "instrument", "original"),
    [
        ("aaaadnje-1-left", "Xenium", "aaaadnje-1"),
        ("151673_AAACAAGTATCTCCCA-1", "Space Ranger", "AAACAAGTATCTCCCA-1"),
        ("AAACAAGTATCTCCCA-2-0", "Space Ranger", "AAACAAGTATCTCCCA-2"),
        ("s_008um_00000_00001-1_x", "Space Ranger", "s_008um_00000_00001-1"),
        ("cellid_000000007-1-1", "Space Ranger", "cellid_000000007-1"),
        ("10x13_A1", None, "10x13_A1"),
    ],
)
def test_ids(name, instrument, original):
    found = _ids.read(ad.AnnData(obs=pd.DataFrame(index=[name])))
    assert (found.instrument, list(found.names)) == (instrument, [original])


def test_names_of_files_are_safe_and_distinct():
    found = _files.endings(["../a", "a%2Fb", "a/b", "A/B", "é" * 200, "é" * 201, "C:\\x\n"])
    assert found[:4] == ["_..%2Fa", "_a%252Fb", "_a%2Fb", "_A%2FB_2"] and found[-1] == "_C%3A%5Cx%0A"
    assert len(set(found)) == 7 and max(len(each.encode()) for each in found) < 200


def test_nothing_is_replaced_unless_told_and_nothing_is_left_half(fitted, tmp_path, monkeypatch):
    def contents():
        return {path: path.is_file() and path.read_bytes() for path in tmp_path.rglob("*")}

    nsf.tl.domains(fitted, 3)
    (tmp_path / "loupe").mkdir()
    (tmp_path / "loupe/groups.csv").write_text("mine")
    before = contents()
    with pytest.raises(FileExistsError, match="csv exists"):
        nsf.export(fitted, tmp_path)
    with pytest.raises(NotADirectoryError, match="is a file"):
        nsf.export(fitted, tmp_path / "loupe/groups.csv", overwrite=True)
    monkeypatch.setattr(_outlines, "_for_spatialdata", lambda *_: (tmp_path / "no/such").read_text())
    with pytest.raises(OSError, match="could not be written"):
        nsf.export(fitted, tmp_path, overwrite=True)
    assert contents() == before
    (tmp_path / "domains.zarr").mkdir()
    with pytest.raises(IsADirectoryError, match="no export has written"):
        nsf.export(fitted, tmp_path, overwrite=True)


def test_ids_that_repeat_in_a_section_are_refused(fitted, tmp_path):
    nsf.tl.domains(fitted, 3)
    fitted.obs["cell_id"] = "aaaaaaaa-1"
    with pytest.raises(ValueError, match="more than once"):
        nsf.export(fitted, tmp_path)
