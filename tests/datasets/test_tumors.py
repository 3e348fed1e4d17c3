import numpy as np
import pandas as pd
import pytest

import nsf
from nsf.datasets import _tumors

SPOTS = "x\ty\tnew_x\tnew_y\tpixel_x\tpixel_y\tselected\n" + "".join(
    f"{x}\t{y}\t{x - 0.125}\t{y + 0.25}\t1\t2\t1\n" for x, y in [(9, 7), (3, 3), (10, 13), (11, 2)]
)
LABELS = (
    "Row.names\tx\ty\tpixel_x\tpixel_y\tlabel\n1x2\t8.875\t7.25\t1\t2\tinvasive cancer\n"
    "3x4\tNA\tNA\tNA\tNA\tbreast glands\n5x6\t9.875\t13.25\t5\t6\tundetermined\n"
)


def served(server, file, section):
    return server.path(f"her2st/{file.format(section)}")


@pytest.fixture
def tumors(server, monkeypatch):
    monkeypatch.setattr(_tumors, "_SECTIONS", ["A1", "G1", "G2"])
    monkeypatch.setattr(_tumors, "_FEWEST_SPOTS", 3)
    genes = {"A1": {"ZYX": [1, 2, 3], "RARE": [9, 9, 0]}, "G1": {"ZYX": 4, "A2M": [0, 0, 5]}, "G2": {"A2M": [6, 7, 0]}}
    for name, counts in genes.items():
        pd.DataFrame(counts, ["10x13", "11x2", "9x7"]).to_csv(served(server, _tumors._COUNTS, name), sep="\t")
        served(server, _tumors._SPOTS, name).write_text(SPOTS)
    for name in ("A1", "G2"):
        served(server, _tumors._LABELS, name).write_text(LABELS)


@pytest.mark.filterwarnings("error")
def test_sections_are_joined_with_their_places_and_labels(tumors, server):
    adata = nsf.datasets.st_breast()
    assert list(adata.var_names) == ["A2M", "ZYX"] and list(adata.obs_names[2:4]) == ["9x7_A1", "10x13_G1"]
    assert adata.X.toarray().T.tolist() == [[0, 0, 0, 0, 0, 5, 6, 7, 0], [1, 2, 3, 4, 4, 4, 0, 0, 0]]
    assert adata.obsm["spatial"].tolist() == [[1975, 2650], [2175, 450], [1775, 1450]] * 3
    assert adata.obs["label"].dropna().to_dict() == {"9x7_A1": "invasive cancer", "9x7_G2": "invasive cancer"}
    assert adata.obs.iloc[::3, :3].to_numpy().tolist() == [["A", "A1", False], ["G", "G1", True], ["G", "G2", True]]
    nsf.datasets.st_breast()
    assert len(server.asked) == 8


def test_a_local_file_gives_what_a_download_gives(tumors, tmp_path, monkeypatch):
    downloaded = nsf.datasets.st_breast()
    saved = downloaded.copy()
    saved.obs = saved.obs.iloc[:, ::-1].assign(held_out=False)
    saved.write_h5ad(tmp_path / "st_breast_8patients.h5ad")
    monkeypatch.setenv("NSF_DATA", str(tmp_path))
    pd.testing.assert_frame_equal(nsf.datasets.st_breast().obs, downloaded.obs)


@pytest.mark.parametrize("file", [_tumors._COUNTS, _tumors._SPOTS, _tumors._LABELS])
def test_an_unreadable_file_is_not_kept(file, tumors, server):
    path = served(server, file, "G2")
    content = path.read_bytes()
    path.write_bytes(content[:12])
    with pytest.raises(OSError, match=f"{path.name} did not give the expected file"):
        nsf.datasets.st_breast()
    path.write_bytes(content)
    assert nsf.datasets.st_breast().shape == (9, 2)


@pytest.mark.slow
def test_the_public_data_are_as_a_download_would_make_them(real_path, monkeypatch):
    monkeypatch.setenv("NSF_DATA", str(real_path("st_breast_8patients.h5ad").parent))
    adata = nsf.datasets.st_breast()
    obs = adata.obs
    assert adata.shape == (10_270, 13_899) and adata.X.getnnz(axis=0).min() == _tumors._FEWEST_SPOTS
    assert list(obs["section"].unique()) == _tumors._SECTIONS
    assert tuple(obs.dropna()["section"].unique()) == _tumors._LABELED
    assert obs["node_positive"].equals(obs["patient"].isin(_tumors._NODE_POSITIVE))
    on_array = obs.index.str.extract(r"(\d+)x(\d+)").astype(int)
    np.testing.assert_allclose(adata.obsm["spatial"] / _tumors._PITCH, on_array, atol=0.5)
