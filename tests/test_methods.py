import pytest

from nsf.methods import Inducing, Neighbors


@pytest.mark.parametrize(
    "make", [lambda: Inducing(n_points=0), lambda: Neighbors(tol=-1), lambda: Neighbors(max_iter=1.5)]
)
def test_bad_settings(make):
    with pytest.raises(ValueError, match="must be a positive"):
        make()
