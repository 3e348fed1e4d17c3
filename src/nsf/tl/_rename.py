from collections.abc import Mapping
from typing import Literal

import numpy as np
import pandas as pd
from anndata import AnnData

from nsf._adata import results
from nsf._adata.common import Data, frames, options, tables
from nsf._adata.files import new_names
from nsf._adata.files.new_names import Names
from nsf._adata.results import Result, labels
from nsf._adata.results import names as naming
from nsf.tl import _stored_tests


def rename(
    adata: Data,
    names: Names | None,
    *,
    of: Literal["factors", "domains", "labels"] = "factors",
    key: str | None = None,
    table_key: str | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Give names to factors, domains or labels. Those that get the same name merge.

    Tables, plots, tests, the report and the export follow, also after saving. A merged factor carries the counts of all
    its parts. Stored tests get the new names, and those whose groups have merged are run again. The fit itself does not
    change, and `obsm` and `varm` keep a column for each fitted factor: read them through :mod:`nsf.get`.

    Parameters
    ----------
    adata
        Holds a fit.
    names
        From old names to new ones: a dictionary, the table of :func:`~nsf.tl.annotate`, or a table or .csv file with
        the columns `factor` (or `domain`, or `label`) and `name`. An old name is the present one, or else the one that
        nsf gave, such as `"nsfh_3"` or 3. What is not listed, is blank or has `"no match"` keeps its name. `None`
        undoes the renaming of what `of` says, also edits of the column of domains or labels.
    of
        What to rename. In a deconvolution, a type's label follows its factor.
    key, table_key
        Which fit.
    copy
        Return a copy, and leave `adata` as it is.

    Returns
    -------
    `None`, or the copy. Writes the column `name` of `uns[key]["factors"]`, or `obs["nsfh_domain"]` or
    `obs["nsfh_label"]`.

    Examples
    --------
    >>> nsf.tl.rename(fitted, {"nsfh_1": "stroma", "nsfh_2": "stroma", 3: "tumor"})
    >>> nsf.get.summary(fitted)["fitted_as"].head(3).to_dict()
    {'stroma': 'nsfh_1, nsfh_2', 'tumor': 'nsfh_3', 'nsfh_4': 'nsfh_4'}
    >>> nsf.tl.rename(fitted, None)
    """
    options.check_choice("of", of, ("factors", "domains", "labels"))
    result = results.read(adata, key, table_key)
    wanted = None if names is None else new_names.read(names, of[:-1])
    if of == "factors":
        old, new = naming.of(result.entry["factors"]), _of_factors(result, wanted)
        if isinstance(names, Mapping):  # a table's header says what it names
            _check_numbers(result, pd.Index(list(names)).difference([*old, *result.entry["factors"].index], sort=False))
    else:
        old, new = labels.read(result, of), _of_labels(result, of, wanted)
    tables.check_copy(result.adata, copy=copy)
    target = tables.writable(result.adata, copy=copy)
    data, result = (target, results.read(target, result.key, None)) if copy else (adata, result)
    changes = [(of, old, new)]
    if of == "factors":
        table = result.entry["factors"].drop(columns=naming.NAME, errors="ignore")
        table = table if new.equals(table.index) else table.assign(**{naming.NAME: new})
        target.uns[result.key] = result.entry | {"factors": table}
        if result.params.get("deconvolved") and f"{result.key}_label" in target.obs:
            changes.append(("labels", labels.read(result, "labels"), _of_types(result, old, new)))
    for each, before, after in changes:
        if each != "factors":
            labels.rewrite(result, each, after)
        _stored_tests.follow(data, target, result.key, each, pd.Categorical(before), pd.Categorical(after))
    return target if copy else None


def _of_factors(result: Result, wanted: dict[str, str] | None) -> pd.Index:
    """A name for each fitted factor."""
    table = result.entry["factors"]
    if wanted is None:
        return table.index
    old = naming.of(table)
    numbers = [] if table.index.str.isdecimal().any() else [str(i + 1) for i in range(len(table))]
    for number, name in zip(numbers, table.index, strict=False):
        if number not in old and len({wanted.get(number), wanted.get(name)} - {None}) > 1:
            raise ValueError(f"names calls {name!r} both {wanted[number]!r} and {wanted[name]!r}. Keep one.")
    new = frames.text(_renamed(pd.Categorical(old), [pd.Categorical(table.index), pd.Categorical(numbers)], wanted))
    if new.has_duplicates and not result.fit.nonnegative:
        raise ValueError(
            f"{options.listing(new[new.duplicated()].unique())} would merge real-valued factors, which have two ends "
            "and cannot be added. Give each a name of its own, or fit with tl.nsfh."
        )
    is_aside = naming.are_set_aside(table)
    if len(mixed := new[is_aside].intersection(new[~is_aside])):
        raise ValueError(
            f"{options.listing(mixed)} would merge factors that are set aside with others. Set all its parts aside "
            "first, or none, with nsf.tl.set_aside."
        )
    return new


def _check_numbers(result: Result, given: pd.Index) -> None:
    """A factor answers to "3", which is also the very name of a domain or label, and `of` is easily forgotten."""
    numbers = {str(i + 1): name for i, name in enumerate(result.entry["factors"].index)}
    for of in labels.present(result):
        if both := [each for each in labels.read(result, of).categories if each in numbers and each in given]:
            raise ValueError(
                f"{both[0]!r} is one of the {of}. Pass {of=}, or for the factor write {numbers[both[0]]!r}."
            )


def _of_labels(result: Result, of: labels.Of, wanted: dict[str, str] | None) -> pd.Categorical:
    """A name for each observation."""
    now, first = labels.read(result, of), labels.as_written(result, of)
    if wanted is not None:
        return _renamed(now, [first], wanted)
    if first.isna().all():
        raise ValueError(f"These {of} are from an earlier nsf, which kept no record of them. Give the names.")
    return first


def _of_types(result: Result, old: pd.Index, new: pd.Index) -> pd.Categorical:
    """The labels of a deconvolution, where they still have the names of their factors."""
    now, first = labels.read(result, "labels"), labels.as_written(result, "labels")
    factors = np.append(result.entry["factors"].index.get_indexer(first.categories), -1)[first.codes]
    follows = (factors >= 0) & (np.asarray(now, object) == old.to_numpy()[factors])
    return _in_order(np.where(follows, new.to_numpy()[factors], np.asarray(now, object)), now)


def _renamed(now: pd.Categorical, earlier: list[pd.Categorical], wanted: dict[str, str]) -> pd.Categorical:
    """An earlier name says more than a present one, which may stand for several, so it is applied last."""
    names, left = np.array([*frames.text(now.categories), None], object)[now.codes], dict(wanted)
    for spelling in [now, *earlier]:
        for code, name in enumerate(map(new_names.spelled, spelling.categories)):
            if name in left:
                names[spelling.codes == code] = left.pop(name)
    if left:
        known = options.listing(_in_order(np.asarray(now, object), now).categories)
        raise options.MissingKeyError(f"There is no {options.listing(left, 5)} to rename. Check `of`, or take {known}.")
    return _in_order(names, now)


def _in_order(names: np.ndarray, before: pd.Categorical) -> pd.Categorical:
    """The categories come as those that they were made from."""
    ordered = pd.Index(pd.unique(names[np.argsort(before.codes, kind="stable")]), dtype=object)
    return pd.Categorical(names, ordered.dropna())
