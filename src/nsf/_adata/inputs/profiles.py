"""A reference that is a table of the types' mean counts, in a DataFrame or as `scanpy.get.aggregate` gives it."""

import re

import numpy as np
import pandas as pd
import scipy.sparse as sp
from anndata import AnnData

from nsf._adata.common import diagnostics, frames, options
from nsf._adata.inputs import labels, namesakes
from nsf._adata.inputs.models import MOST_FACTORS
from nsf._adata.inputs.plates import MOST_SIZE_RATIO

_ROW_NUMBERS = re.compile(
    r"|unnamed[:. ]+\d+|\.\.\.\d+|x(\.\d+)?|index|level_0|rows?([ _.]?(names?|numbers?))?|#", re.I
)
_NO_TYPES = re.compile(r"(entrez|ncbi)([ _.]?gene)?([ _.]?id)?|(gene[ _.]?)?(id|length)|(grand )?total|sum|mean", re.I)
_LABELS = re.compile(r".*(cluster|leiden|louvain|type|label|group|ident|annotation)s?", re.I)
_CELL_NUMBERS = ("n_obs_aggregated", "psbulk_cells", "psbulk_n_cells", "n_cells")  # of scanpy, and of decoupler
_LARGEST_LOG = 20.0  # a million counts in base 2
_LOG_SPREAD = 1.3  # the SD of the log totals, once unlogged: up to 1.2 for real logs, and mostly more for real means
_ALIKE = 1.25  # totals so near each other move a share of cells by under 0.03, whatever is the cause
_UNLIKE = 5.0  # more than totals differ between plates, or among a part of the genes of a normalized table
_MOST_COUNTS_IN_ALL = 1e6  # of a cell
_MANY_COUNTS = 10.0  # of the average gene in a cell: droplets hardly have so many, even on a panel


def is_aggregated(reference: AnnData, key: str) -> bool:
    """Whether its rows are groups of cells: it has only their means or sums, or one row for each label."""
    if {"mean", "sum"} & set(reference.layers) and reference.X is None:
        return True
    is_short = reference.n_obs <= MOST_FACTORS and key in reference.obs.columns
    return is_short and frames.column(reference.obs, key).is_unique


def of_groups(groups: AnnData, key: str, layer: str | None) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Genes × types, and `var`. A type may have several groups, such as one for each donor."""
    layer = layer or next((name for name in ("mean", "sum") if name in groups.layers), None)
    layer = "mean" if layer is None and groups.X is None else layer
    matrix = groups.X if layer is None else options.lookup(groups.layers, layer, "reference.layers", "reference_layer")
    values = frames.loaded(matrix)
    values = frames.numbers(values.toarray() if sp.issparse(values) else values, "The reference")
    column = next((name for name in _CELL_NUMBERS if name in groups.obs.columns), None)
    if layer == "sum" and column is None:
        raise ValueError(
            "The reference has the sums of its types, and not their numbers of cells. Aggregate with 'mean' for a "
            "table of means, or pass the cells themselves."
        )
    n_cells = np.ones(groups.n_obs) if column is None else frames.numbers(frames.column(groups.obs, column), column)
    is_summed = layer == "sum" or (column is not None and layer != "mean" and _are_whole(values))
    names = frames.text(frames.lookup(groups.obs, key, "obs", "cell_type_key", owner="reference")).to_numpy()
    members = pd.get_dummies(pd.Categorical(names, pd.unique(names)), dtype=float)
    sums = (values.T if is_summed else values.T * n_cells) @ members
    return sums / (n_cells @ members), frames.loaded(groups.var)


def of_frame(table: pd.DataFrame, adata: AnnData, key: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The same. The genes may be its rows or its columns, and their names its index or any columns of text."""
    is_text = np.array([_is_text(column) for _, column in table.items()], bool)
    var, values = table.loc[:, is_text], table.loc[:, ~is_text]

    def n_shared(names: pd.DataFrame) -> int:
        return int((namesakes.match(adata.var, names, np.ones(len(names))) >= 0).sum())

    if n_shared(pd.DataFrame(index=values.columns)) > n_shared(var):
        titles = frames.text(table.columns)
        is_label = titles == key
        if table.index.inferred_type in ("integer", "floating") and not is_label.any():  # the index has no names
            is_label = is_text if is_text.any() else _matches(_LABELS, titles)
        names = table.iloc[:, is_label.argmax()] if is_label.any() else table.index
        values = table.loc[:, ~is_text & ~is_label].set_axis(names).T
        values = values[~_matches(_ROW_NUMBERS, values.index)]
        var = pd.DataFrame(index=values.index)
    is_other = np.array([_is_no_type(str(name), column) for name, column in values.items()], bool)
    if is_other.any():
        others = options.listing(values.columns[is_other])
        finding = f"nsf leaves out row numbers and other numbers that are no types of the reference: {others}."
        diagnostics.report("reference_types", is_other.sum(), finding)
    return values.loc[:, ~is_other], var


def means(table: pd.DataFrame, var: pd.DataFrame, *, check_values: bool) -> tuple[pd.Index, np.ndarray, pd.DataFrame]:
    """The types' names, their mean counts [J, L], and `var`: without what is no type or no gene."""
    names, genes = labels.spelled(table.columns), namesakes.genes(var)
    if (is_gap := labels.are_missing(names)).any():
        finding = f"nsf leaves out the reference's profiles of cells with no label: {options.listing(names[is_gap])}."
        diagnostics.report("reference_types", is_gap.sum(), finding)
    names, var = names[~is_gap], var.iloc[genes]
    labels.check_number(names, "are in the table", "Give each type a column, and each gene a row.")
    if names.has_duplicates:
        raise ValueError(f"The reference has several profiles named {names[names.duplicated()][0]!r}. Average them.")
    values = frames.numbers(table.iloc[genes, ~is_gap], "The reference's table")
    if (is_bad := ~((values >= 0) & (values < np.inf))).any():
        gene, kind = np.argwhere(is_bad)[0]
        raise ValueError(
            f"The reference's table has {values[gene, kind]} for {namesakes.names(var)[0][gene]!r} in {names[kind]!r}. "
            "It must hold means of raw counts: not scaled, not logged, and with 0 for a gene that a type lacks."
        )
    values = _unlogged(values)
    if check_values and values.any():
        _check_scale(values[:, values.any(0)])
    return names, values, var


def _matches(pattern: re.Pattern[str], names: pd.Index) -> np.ndarray:
    return np.array([pattern.fullmatch(name) is not None for name in frames.text(names)], bool)


def _is_text(column: pd.Series) -> bool:
    """A stray word among numbers is an error, and not a reason to leave a type out."""
    if pd.api.types.is_numeric_dtype(column):
        return pd.api.types.is_bool_dtype(column)
    return 2 * pd.to_numeric(column.astype(object), errors="coerce").count() < column.count()


def _is_no_type(name: str, column: pd.Series) -> bool:
    """Row numbers run on by one, unless rows were dropped: then it takes the name that pandas or R gives them."""
    values = np.sort(pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan))
    steps = np.diff(values)
    are_numbers = len(values) > 1 and _are_whole(values) and steps.all()
    return bool(_NO_TYPES.fullmatch(name) or (are_numbers and (_ROW_NUMBERS.fullmatch(name) or steps.max() == 1)))


def _are_whole(values: np.ndarray) -> bool:
    return bool((values == values.round()).all())


def _have_one_total(values: np.ndarray, tolerance: float = 2e-3) -> bool:
    """Two decimals of a logarithm keep about so much."""
    totals = values.sum(0)
    return bool(np.ptp(totals) <= tolerance * totals.max())


def _unlogged(values: np.ndarray) -> np.ndarray:
    """If undoing a logarithm gives all types one total, they were normalized and then logged."""
    if 1 < values.max(initial=0) <= _LARGEST_LOG and not _have_one_total(values):
        for base in (np.e, 2.0, 10.0):
            if _have_one_total(plain := base**values - 1):
                diagnostics.report("counts", 1, f"nsf undoes the logarithm (base {base:.3g}) of the reference's table.")
                return plain
    return values


def _check_scale(values: np.ndarray) -> None:
    cure = "Give a table of the types' mean raw counts, or the cells. If it is one, pass check_values=False."
    if _look_logged(values):
        raise ValueError(f"The reference's table looks logged: its values level off at {values.max():.2g}. {cure}")
    levels = values.mean(0)
    most, least = levels.max(), levels.min()
    is_beyond_a_cell = most > min(_MOST_COUNTS_IN_ALL / len(values), 100 * _MANY_COUNTS)
    has_plates = most > max(_MANY_COUNTS, MOST_SIZE_RATIO * np.quantile(levels, 0.25, method="lower"))
    if (_are_whole(values) and most > _ALIKE * least) or (is_beyond_a_cell and most > _UNLIKE * least) or has_plates:
        raise ValueError(
            "The reference's table looks like sums over cells, or like reads of plates among droplets: one type has "
            f"{most / least:,.1f} times the counts of another, and would pass for so much larger. "
            f"Divide each by its number of cells or, to take all as equally large, by its total. {cure}"
        )


def _look_logged(values: np.ndarray) -> bool:
    """Expression spans orders of magnitude, which a logarithm presses into a short range and spreads over it."""
    if not 1 < (top := values.max()) <= _LARGEST_LOG or any(map(_is_mean_of_counts, values.T)):
        return False
    if np.median(values) > top / 5:
        return True
    # Means of logs stay near zero for most genes. But they fill their range, and every type is about as high in it.
    fill_range = 3 * ((values > top / 6) & (values < top / 3)).sum() > (values > top / 2).sum()
    return bool(fill_range and np.log((2**values - 1).sum(0)).std() < _LOG_SPREAD and not _have_one_total(values, 0.02))


def _is_mean_of_counts(profile: np.ndarray) -> bool:
    """Whether it is whole numbers over one number of cells. Rounding would explain a power of ten."""
    distinct = np.unique(profile)
    n_cells = np.round(1 / np.diff(distinct).min(initial=1))
    is_telling = len(distinct) > 5 and n_cells < 1e5 and np.log10(n_cells) % 1 > 0
    return bool(is_telling and np.abs(n_cells * distinct - (n_cells * distinct).round()).max() < 0.01)
