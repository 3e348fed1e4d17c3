import numpy as np

from nsf._adata import results
from nsf._adata.common import Data
from nsf.pl._figure import BLUE, TEXT, Drawn, Target, chart, panels


def convergence(
    adata: Data,
    *,
    key: str | None = None,
    table_key: str | None = None,
    ax: Target = None,
    show: bool | None = None,
    return_fig: bool = False,
) -> Drawn:
    """The ELBO at each iteration. The first few values may lie below the axis, so that the rest can be seen.

    Parameters
    ----------
    adata, key, table_key, ax, show, return_fig
        As in :func:`~nsf.pl.factors`.

    Returns
    -------
    The figure if `return_fig`, else the list of axes if it is not shown.

    Examples
    --------
    >>> nsf.pl.convergence(fitted)
    """
    result = results.read(adata, key, table_key)
    elbo, drawn = result.fit.elbo, panels(ax, 1, 1, (4.5, 3.0))
    (panel,) = drawn.axes
    panel.plot(np.arange(1, len(elbo) + 1), elbo, color=BLUE)
    later = elbo[len(elbo) // 10 :]
    if span := np.ptp(later):
        panel.set_ylim(later.min() - 0.5 * span, elbo.max() + 0.1 * span)
    panel.ticklabel_format(axis="y", style="plain", useOffset=False)
    panel.set_title(f"{result.key}: {'converged' if result.fit.converged else 'not converged'}", **TEXT)
    chart(panel, "epoch" if result.params["method"] == "inducing" else "iteration", "ELBO")
    return drawn.finish(show, return_fig)
