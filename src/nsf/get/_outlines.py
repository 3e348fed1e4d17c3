from typing import TYPE_CHECKING

import numpy as np

from nsf._adata import results
from nsf._adata.common import Data, frames
from nsf._adata.results import labels
from nsf._core.runtime.arrays import by_code
from nsf._core.runtime.isolation import undisturbed

if TYPE_CHECKING:
    from geopandas import GeoDataFrame


def outlines(adata: Data, *, key: str | None = None, table_key: str | None = None) -> "GeoDataFrame":
    """The domains of :func:`~nsf.tl.domains` as polygons, in the unit of the coordinates.

    A border runs halfway between the observations of two domains, and around the tissue and its holes at about the
    distance of a neighbor. Of three coordinates, the first two count.

    Parameters
    ----------
    adata
        Holds a fit, and its domains.
    key, table_key
        Which fit.

    Returns
    -------
    A row for each domain in each section, with the `section`, the `domain`, its `n_obs` there, and a multipolygon as
    `geometry`. `spatialdata.models.ShapesModel.parse` takes it as it is.

    Examples
    --------
    >>> nsf.tl.domains(fitted, 3)
    >>> nsf.get.outlines(fitted)["domain"].tolist()
    ['1', '2', '3']
    """
    with undisturbed():
        from geopandas import GeoDataFrame

        from nsf._core.analysis.domains import outlines as core

    result = results.read(adata, key, table_key)
    domains, coords, rows = labels.read(result, "domains"), result.coordinates(), []
    if coords.shape[1] < 2:
        raise ValueError("These observations lie on a line, so their domains have no outlines. Read them from `obs`.")
    names = frames.text(domains.categories)
    for section, own in zip(result.sections.names, by_code(result.sections.codes), strict=False):
        codes = domains.codes[own := own[~result.left_out[own]]].astype(int)
        for code, shape in core.outlines(coords[own, :2], codes).items():
            rows.append((section, names[code], np.count_nonzero(codes == code), shape))
    return GeoDataFrame(rows, columns=["section", "domain", "n_obs", "geometry"])
