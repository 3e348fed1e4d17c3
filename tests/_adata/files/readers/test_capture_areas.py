import pytest

from nsf._adata.files.readers import capture_areas, read_input

BARCODES = ["AA-1", "CC-1", "AA-2", "AA-10"]


@pytest.fixture
def run(tmp_path, write, write_matrix):
    write_matrix("filtered_feature_bc_matrix.h5", BARCODES)
    write("aggr_tissue_positions_list.csv", "".join(f"{each},1,0,{int(each[0] == 'C')},5,6\n" for each in BARCODES))
    return tmp_path


def test_each_area_has_its_name_its_columns_and_its_pictures(run, write, caplog):
    write("aggregation.csv", "library_id,molecule_h5,group\n" + "".join(f"s{9 - i},a.h5,g{i % 2}\n" for i in range(10)))
    write("spatial/s8/scalefactors_json.json", '{"tissue_hires_scalef": 0.5}')
    adata = read_input(run)
    assert list(adata.obs["library_id"]) == ["s9", "s9", "s8", "s0"] and "molecule_h5" not in adata.obs
    assert list(adata.obs["group"]) == ["g0", "g0", "g1", "g1"]
    scales = {name: area.get("scalefactors") for name, area in adata.uns["spatial"].items()}
    assert scales == {"s9": None, "s8": {"tissue_hires_scalef": 0.5}, "s0": None}
    assert "joins 3 capture areas" in caplog.text and capture_areas.are_several(adata)


@pytest.mark.parametrize(
    "table",
    [None, "library_id\nonly\n", "other,columns\n1,2\n", "library_id\n" + "\n".join(f"a/{i}" for i in range(10))],
)
def test_without_names_they_go_by_their_suffixes(run, write, caplog, table):
    if table:
        write("aggregation.csv", table)
    assert list(read_input(run).obs["library_id"]) == ["1", "1", "2", "10"]
    assert ("go by their barcodes' suffixes" in caplog.text) == bool(table)


def test_numbered_spots_of_one_area(tmp_path, write, write_matrix, caplog):
    write_matrix("filtered_feature_bc_matrix.h5", ["spot-1", "spot-2"])
    write("tissue_positions.csv", "spot-1,1,0,0,5,6\nspot-2,1,0,1,5,7\n")
    assert "library_id" not in read_input(tmp_path).obs and not caplog.messages


@pytest.mark.parametrize(("delimiter", "mark"), [(",", "."), (";", ",")])
def test_comments_have_no_suffix_and_numbers_are_numbers(run, write, delimiter, mark):
    rows = [f"{i},{i},{i}{'.5' * (i != 2)},1.{i},{'' if i == 2 else i}" for i in range(1, 11)]
    lines = [
        "# By age",
        "library_id,age,dose,animal,weight",
        rows[0],
        "#out,1,1,1,1",
        "# A note, a, b, c, d, e",
        *rows[1:],
    ]
    write("aggregation.csv", "\n".join(lines).replace(",", delimiter).replace(".", mark))
    obs = read_input(run).obs.iloc[1:]
    assert obs["library_id"].tolist() == ["1", "2", "10"] and obs["age"].tolist() == [1, 2, 10]
    assert obs["dose"].tolist() == [1.5, 2, 10.5] and obs["weight"].fillna(0).tolist() == [1, 0, 10]
    assert obs["animal"].tolist() == [f"1{mark}{i}" for i in (1, 2, 10)]
