import pytest

from nsf._adata.files.readers import read_input

AXES = "CenterX_local_px,CenterY_local_px,CenterX_global_px,CenterY_global_px"
LEGACY = (
    "fov,cell_ID,MAX,NegPrb1\n1,0,99,9\n1,1,1,0\n1,10,2,1\n2,0,99,9\n2,1,3,0\n",
    f"fov,cell_ID,{AXES}\n2,1,5,5,105,5.5\n1,1,5,5,5,5.5\n1,10,7,7,7,7.5\n",
)
ATOMX = (
    'fov,cell_ID,cell,slide_ID,MAX,NegPrb1,tissue\n1,1,"c_1_1_1",1,1,0,a\n1,10,c_1_1_10,1,2,1,a\n2,1,c_1_2_1,1,3,0,b\n',
    f"cell_id,fov,{AXES},cell_ID\nc_1_2_1,2,5,5,105,5.5,1\nc_1_1_1,1,5,5,5,5.5,1\nc_1_1_10,1,7,7,7,7.5,10\n",
)
ONLY_LONG_IDS = (LEGACY[0], f"cell_id,fov,{AXES}\nc_1_2_1,2,5,5,105,5.5\nc_1_1_1,1,5,5,5,5.5\nc_1_1_10,1,7,7,7,7.5\n")


@pytest.mark.parametrize("contents", [LEGACY, ATOMX, ONLY_LONG_IDS], ids=["legacy", "atomx", "long"])
def test_cells_are_told_apart_by_their_field_of_view(tmp_path, write, caplog, contents):
    write("Lung5_exprMat_file.csv.gz", contents[0])
    write("Lung5_metadata_file.csv", contents[1])
    write("Lung5_fov_positions_file.csv", "fov,x_global_px,y_global_px\n")
    adata = read_input(tmp_path)
    assert adata.to_df().to_dict("list") == {"MAX": [1, 2, 3], "NegPrb1": [0, 1, 0]}
    assert adata.obs["fov"].to_dict() == {"1_1": "1", "10_1": "1", "1_2": "2"} and adata.obs["fov"].dtype == "category"
    assert adata.obsm["spatial"].tolist() == [[5, 5.5], [7, 7.5], [105, 5.5]]
    assert not caplog.messages
