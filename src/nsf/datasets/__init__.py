"""The paper's simulations."""

from nsf.datasets._simulations import ggblocks, quilt

__all__ = ["ggblocks", "quilt"]
