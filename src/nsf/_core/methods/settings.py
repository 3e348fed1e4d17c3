"""The settings of each method. Those that users choose between are public, in `nsf.methods`."""

from dataclasses import dataclass

from nsf.methods import Inducing, Neighbors


@dataclass(frozen=True)
class Mefisto:
    """The settings of mofapy2."""

    n_points: int = 500
    max_iter: int = 1000


Method = Neighbors | Inducing | Mefisto
