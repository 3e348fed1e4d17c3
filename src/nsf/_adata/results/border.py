"""The border of a target, in all sections of a tissue."""

import numpy as np
from shapely import affinity

from nsf._adata.common import options
from nsf._adata.inputs.pieces import Groups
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
    sections = by_code(tissue.sections.codes)
    if isinstance(target, Shapes):
        frame = tissue.locations.frame
        for section, shape in target.by_section.items():
            rows, moved = sections[section], affinity.translate(shape, *-frame.origins[section, :2])
            scaled = affinity.scale(moved, 1 / frame.unit, 1 / frame.unit, origin=(0, 0))
            border.distances[rows], border.feet[rows] = borders.of_shape(cells.points[rows], scaled)
        _tell_lacking(border, tissue.sections, target.name)
        return border

    inside, doubt = borders.region(cells, target.members, target.is_known, min_cells)
    for rows in sections:
        border.distances[rows], border.feet[rows] = borders.of_cells(cells.points[rows], inside[rows])
    if np.isnan(border.distances).all():
        raise ValueError(
            f"No section has a border of {target.name!r}: a patch of min_cells={min_cells} observations or more, and "
            f"others beside it. {_SINGLE_CELLS * (min_cells > 1)}"
        )
    _tell_lacking(border, tissue.sections, target.name)
    held, purity = inside[target.members].mean(), target.members[inside & target.is_known].mean()
    if min(held, purity) < _MOSTLY:
        options.tell(
            f"The border is that of a region which holds {held:.0%} of {target.name!r}, where they are "
            f"{purity:.0%} of the cells. {_SINGLE_CELLS}"
        )
    return border._replace(doubt=doubt)


def _tell_lacking(border: Border, sections: Groups, name: str) -> None:
    if len(codes := np.unique(sections.codes[np.isnan(border.distances)])):
        names = options.listing(sections.names[codes], 5)
        options.tell(f"Sections with no border of {name!r} are left out, and their distances are NaN: {names}.")
