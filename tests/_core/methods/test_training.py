import nsf


def test_progress_bar(adata, capsys):
    nsf.tl.nsfh(adata, 7, n_spatial=4, progress=False)
    assert "ELBO" not in capsys.readouterr().err
    nsf.tl.nsfh(adata, 7)
    assert "converged" in capsys.readouterr().err
