"""The border of a target, in all sections of a tissue."""

import numpy as np
from shapely import affinity

from nsf._adata.common import options
from nsf._adata.results.targets import Members, Shapes
from nsf._adata.results.tissue import Tissue
from nsf._core.analysis.nearby import borders
from nsf._core.analysis.nearby.borders import Border
from nsf._core.analysis.nearby.neighbors import Neighbors
from nsf._core.runtime.arrays import by_code

_MOSTLY = 0.75
_SINGLE_CELLS = "For the distance to single cells, pass min_cells=1."


def of(target: Members | Shapes, tissue: Tissue, cells: Neighbors, min_cells: int) -> Border:
    """Sections that have none are named."""
    border = Border(np.full(len(cells.points), np.nan), np.full(cells.points.shape, np.nan))
    frame, sections = tissue.locations.frame, tissue.sections
    if isinstance(target, Members):
        inside, doubt = borders.region(cells, target.members, target.is_known, min_cells)
        border = border._replace(doubt=doubt)
    for section, rows in enumerate(by_code(sections.codes)):
        if isinstance(target, Members):
            border.distances[rows], border.feet[rows] = borders.of_cells(cells.points[rows], inside[rows])
        elif section in target.by_section:
            moved = affinity.translate(target.by_section[section], *-frame.origins[section, :2])
            shape = affinity.scale(moved, 1 / frame.unit, 1 / frame.unit, origin=(0, 0))
            border.distances[rows], border.feet[rows] = borders.of_shape(cells.points[rows], shape)
    if (is_lacking := np.isnan(border.distances)).all():
        raise ValueError(
            f"No section has a border of {target.name!r}: a patch of min_cells={min_cells} observations or more, and "
            f"others beside it. {_SINGLE_CELLS * (min_cells > 1)}"
        )
    if is_lacking.any():
        names = options.listing(sections.names[np.unique(sections.codes[is_lacking])], 5)
        options.tell(f"Sections with no border of {target.name!r} are left out, and their distances are NaN: {names}.")
    if isinstance(target, Members):
        held, purity = inside[target.members].mean(), target.members[inside & target.is_known].mean()
        if min(held, purity) < _MOSTLY:
            options.tell(
                f"The border is that of a region which holds {held:.0%} of {target.name!r}, where they are "
                f"{purity:.0%} of the cells. {_SINGLE_CELLS}"
            )
    return border
