"""How much work each kind of fit spends on a round, and how soon it may stop."""

from typing import NamedTuple


class Pace(NamedTuple):
    """The defaults are for loadings that are free, and so drift for many rounds."""

    round_length: int = 5  # passes that share their variances and kernels
    n_early: int = 6  # rounds in each of which the kernels move, and after which it may stop
    n_compared: int = 2  # rounds over which the ELBO's gain is taken
    stride: float = 1.0  # the most that a kernel moves at once, in the steps of its search
    n_directions: int = 2  # of conjugate gradients, in a Newton step
    rests: bool = False  # whether a shard leaves out the spatial factors that have settled there
    coarse: bool = False  # whether several shards keep the weights of rough kernels in one byte


FREE = Pace()
SHORT = Pace(round_length=9, n_directions=1, rests=True)
"""Of the short fits of a search."""
ANCHORED = Pace(n_early=3, n_compared=1, stride=2.0, n_directions=1, rests=True, coarse=True)
"""After a search. Its factors are nearly right from the start, so only the kernels have far to go."""
OF_TYPES = Pace(n_early=4, n_directions=1, rests=True, coarse=True)
"""With the fixed profiles of a reference."""
