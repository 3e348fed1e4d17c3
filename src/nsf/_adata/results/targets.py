"""What distances are measured to: observations with some labels, or shapes."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import shapely
from anndata import AnnData
from shapely.affinity import affine_transform

from nsf._adata.common import frames, options, tables
from nsf._adata.inputs import centroids, pieces
from nsf._adata.inputs.labels import spelled
from nsf._adata.results.tissue import Tissue
from nsf._core.runtime.arrays import FEW, by_code

_MARGIN = 0.1  # of a section's width: a shape that lies farther outside is of another section, or in another unit


class Members(NamedTuple):
    """A target of observations, with masks of the tissue's rows."""

    name: str
    column: str  # that it is from, if any
    members: np.ndarray
    is_known: np.ndarray


class Shapes(NamedTuple):
    """A target of shapes."""

    name: str
    by_section: dict[int, Any]  # each one geometry, at the tissue's coordinates
    column: str = ""


def read(data: tables.Data, tissue: Tissue, to: Any, groupby: Any) -> Members | Shapes:
    """From the argument `to` of `tl.distance`."""
    if isinstance(to, Mapping):
        sections = {name: code for code, name in enumerate(tissue.sections.names) if code in tissue.sections.codes}
        codes = [options.lookup(sections, frames.as_text(name), "the sections", "to") for name in to]
        return _shapes(data, tissue, [(shape, [code]) for shape, code in zip(to.values(), codes, strict=True)])
    if isinstance(to, np.ndarray | pd.Series | list) and pd.api.types.infer_dtype(to) == "boolean":
        return _of_mask(tissue, to, "the selection")
    wanted = [to] if hasattr(to, "geometry") or not pd.api.types.is_list_like(to) else list(to)
    if wanted and all(_is_shape(data, each) for each in wanted):
        return _shapes(data, tissue, [(shape, list(np.unique(tissue.sections.codes))) for shape in wanted])
    return _members(data, tissue, list(spelled(wanted).unique()), groupby)


def _of_mask(tissue: Tissue, values: Any, name: str) -> Members:
    mask = pd.array(frames.by_row(tissue.adata.obs, "obs", values, "to")[tissue.rows], "boolean")
    return Members(name, "", mask.fillna(False).to_numpy(bool), ~mask.isna())


def _members(data: tables.Data, tissue: Tissue, wanted: list[str], groupby: Any) -> Members:
    """In the column that the user has named, or else in the only one that has them."""
    obs, found = tissue.adata.obs, {}
    for column in [groupby] * (groupby is not None) + list(dict.fromkeys(obs.columns)):
        values = frames.lookup(obs, column, "obs", "groupby")
        if wanted == [column] and pd.api.types.is_bool_dtype(values):
            return _of_mask(tissue, values.to_numpy(), column)
        if column == groupby or not pd.api.types.is_numeric_dtype(values):
            if wanted and set(wanted) <= set(_names(values)):
                found[column] = values
            if groupby in found:
                break
    if len(found) > 1:
        raise ValueError(
            f"Several columns of adata.obs have {options.listing(wanted)}: {options.listing(found)}. Pass the "
            f"observations instead, as in to=adata.obs[{list(found)[-1]!r}].isin({wanted!r})."
        )
    if not found:
        usual = [each for each in (groupby, *obs.columns[::-1]) if each in obs.columns]
        usual = [each for each in dict.fromkeys(usual) if not pd.api.types.is_numeric_dtype(frames.column(obs, each))]
        known = [f" {each!r} has {options.listing(_names(frames.column(obs, each)), 12)}." for each in usual[:3]]
        known += [f" The shapes are {options.listing(data.shapes)}."] if tables.is_spatialdata(data) else []
        raise options.MissingKeyError(
            f"No column of adata.obs has the labels {options.listing(wanted, 5)}. Set `to` to labels, a mask of "
            f"True and False, or a shape.{''.join(known)}"
        )
    ((column, values),) = found.items()
    codes, names = pieces.factorize(values.iloc[tissue.rows])
    is_wanted = spelled(names).isin(wanted)
    return Members(", ".join(wanted), str(column), is_wanted[codes], (is_wanted | ~pieces.is_gap(names))[codes])


def _names(values: pd.Series) -> list[str]:
    try:
        distinct = values.dropna().drop_duplicates()
    except TypeError:  # lists and the like
        return []
    return list(spelled(distinct)) if len(distinct) <= pieces.MOST_SAMPLES else []


def _is_shape(data: tables.Data, value: Any) -> bool:
    is_element = tables.is_spatialdata(data) and isinstance(value, str) and value in data.shapes
    return is_element or isinstance(value, shapely.Geometry) or hasattr(value, "geometry")


def _shapes(data: tables.Data, tissue: Tissue, given: list[tuple[Any, list[int]]]) -> Shapes:
    """Each with the sections that it may be of. It is of those that it reaches."""
    if (coords := tissue.coords).shape[1] < 2:
        raise ValueError("A shape needs two coordinates, and these observations have one. Set `to` to a group.")
    by_section, sections = dict[int, list[Any]](), tissue.sections
    rows_of = by_code(sections.codes)
    for shape, codes in given:
        if not _is_shape(data, shape):
            raise TypeError(f"`to` must map sections to shapely geometries or to names of shapes, not to {shape!r}.")
        is_element, boxes = isinstance(shape, str), {}
        joined = _joined(data.shapes[shape] if is_element else shape)
        for code in codes:
            rows = rows_of[code]
            placed = _placed(data, tissue, shape, joined, rows) if is_element else joined
            box = shapely.box(*coords[rows, :2].min(0), *coords[rows, :2].max(0))
            if placed is not None and _reaches(placed, box, tissue.width * tissue.spacing):
                by_section.setdefault(code, []).append(placed)
                boxes[sections.names[code]] = box
        if shapely.area(shapely.union_all(list(boxes.values()))) < 0.9 * sum(box.area for box in boxes.values()):
            raise ValueError(
                f"The shape lies on the sections {options.listing(boxes, 3)}, whose coordinates overlap. Say which "
                f"it is of, as in to={{{next(iter(boxes))!r}: shape}}."
            )
    if not by_section:
        raise ValueError(
            f"The shape misses the observations, which reach from {coords.min(0).round(2).tolist()} to "
            f"{coords.max(0).round(2).tolist()}, or is in a coordinate system that they lack. Give it in their unit."
        )
    name = ", ".join(dict.fromkeys(shape for shape, _ in given if isinstance(shape, str))) or "the shape"
    return Shapes(name, {code: shapely.union_all(each) for code, each in by_section.items()})


def _reaches(shape: Any, section: Any, width: float) -> bool:
    """An area in a larger unit, such as millimeters, is a speck at the origin."""
    is_speck = shape.area > 0 and np.abs(shape.bounds).max() < _MARGIN**2 * width
    return bool(shapely.dwithin(section, shape, _MARGIN * width)) and not is_speck


def _joined(shapes: Any) -> Any:
    """One valid geometry. A SpatialData keeps circles as points with a radius."""
    parts = np.atleast_1d(np.asarray(getattr(shapes, "geometry", shapes), object))
    if "radius" in getattr(shapes, "columns", ()):
        parts = np.where(
            shapely.get_dimensions(parts) == 0, shapely.buffer(parts, shapes["radius"].fillna(0), quad_segs=32), parts
        )
    return shapely.union_all(shapely.make_valid(parts))


def _placed(data: Any, tissue: Tissue, name: str, shape: Any, rows: np.ndarray) -> Any:
    """An element's shape at the coordinates of some rows, or `None` if their regions lack its coordinate systems.

    A table's own coordinates are in no system. The centroids of its regions, which are in one, show how they map.
    """
    from spatialdata.transformations import get_transformation

    systems, table = get_transformation(data.shapes[name], get_all=True), tissue.adata
    if "spatialdata_attrs" not in table.uns:
        raise ValueError(
            f"The table annotates no element, so nothing shows where {name!r} lies among its coordinates. If both "
            f"are in one unit and frame, pass to=sdata[{name!r}]."
        )
    rows = rows[:: len(rows) // FEW + 1]
    some = AnnData(
        obs=frames.loaded(table.obs).iloc[tissue.rows[rows]], uns={"spatialdata_attrs": table.uns["spatialdata_attrs"]}
    )
    one = pieces.groups(some, None, "library_key")
    for system in sorted(systems, key=lambda each: each == "global"):
        if (there := centroids.read(data, some, system, one, required=False)) is not None:
            to_system = systems[system].to_affine_matrix(("x", "y"), ("x", "y")).T
            to_table = np.linalg.lstsq(np.column_stack([there[:, :2], np.ones(len(rows))]), tissue.coords[rows, :2])[0]
            matrix = to_system @ to_table
            return affine_transform(shape, [*matrix[:2].T.flat, *matrix[2]])
    return None
