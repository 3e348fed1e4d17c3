"""The design of a study, from a formula of columns of `obs`."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from keyword import iskeyword
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from nsf._adata.common import options
from nsf._adata.inputs import design
from nsf._adata.inputs.design import Design
from nsf._adata.inputs.pieces import Groups

# Outside strings: a name in backticks, or a word that is no function, module, attribute or keyword argument.
_NAME = re.compile(r"""'[^']*'|"[^"]*"|`([^`]*)`|(?<![\w.])([^\W\d]\w*)\b(?!\s*(?:[.(]|=[^=]))""")


def read(adata: AnnData, samples: Groups, formula: Any, term: Any, reference: Any) -> Design:
    """With the columns of one term to test: by default the last."""
    from formulaic import Formula, SimpleFormula, model_matrix

    if not isinstance(formula, str):
        raise TypeError(f"`formula` must be text such as '~ genotype * treatment', not {formula!r}.")
    if re.search(r"\([^()`]*\|", formula):
        raise ValueError(
            f"formula={formula!r} has a random effect. Leave it out, and name subjects with `subject_key`."
        )
    if re.search(r"[\w`]\s*\^", formula):
        raise ValueError(f"In formula={formula!r}, ^ would cross terms. For a square, write I(x**2).")
    with _explained(formula):
        terms = Formula(formula)
    if not isinstance(terms, SimpleFormula) or len(terms) < 2 or str(terms[0]) != "1":
        raise ValueError(
            f"formula={formula!r} needs nothing left of '~', and to the right an intercept and a term to test, as in "
            "'~ genotype * treatment'."
        )
    tested = terms[-1] if term is None else _find({str(each): each for each in list(terms)[1:]}, term)
    bare = {factor.expr for each in terms for factor in each.factors}  # the others say what they are, as C(x) does
    names = dict.fromkeys(name for each in terms for name in _columns(each))
    variables = {name: design.variable(adata, samples, name, "formula", as_it_is=name not in bare) for name in names}
    if not (own := _columns(tested)):
        raise ValueError(f"The term {str(tested)!r} has no column of adata.obs. Name another with `condition`.")
    is_plain = [factor.expr for factor in tested.factors] == own[:1]
    if reference is not None and not is_plain:
        raise ValueError(
            f"`reference` is for a single column, but the term is {str(tested)!r}. Put each column's reference first "
            "among its categories instead."
        )
    variables[own[0]] = design.with_reference(variables[own[0]], reference)
    with _explained(formula), np.errstate(all="ignore"):
        built = model_matrix(terms, pd.DataFrame(variables), context={}, na_action="raise")
    matrix, slices = built.to_numpy(float), built.model_spec.term_slices
    if not np.isfinite(matrix).all():
        raise ValueError(f"formula={formula!r} is infinite for some samples, as the logarithm of 0 is. Change it.")
    if (at := design.first_confounded(matrix, list(slices.values()))) is not None:
        raise ValueError(
            f"The term {str(list(slices)[at])!r} follows from those before it, as when a combination has no "
            "samples, or a spline is not bs(). Leave it out, or merge groups. Subjects with several "
            "samples belong in `subject_key`."
        )
    groups = [variables[name] for name in own if not design.is_continuous(variables[name])]
    lines = [variables[name] for name in own if design.is_continuous(variables[name])]
    for each in groups:
        design.check_replicates(each)
    columns = range(slices[tested].start, slices[tested].stop)
    contrasts = design.contrasts(variables[own[0]]) if is_plain else [(built.columns[i], "") for i in columns]
    condition, colors = (lines[0], _combined(groups)) if lines else (_combined(groups), None)
    return Design(
        samples, samples.names, condition, matrix, dict(zip(columns, contrasts, strict=True)), str(tested), colors
    )


def _columns(term: Any) -> list[str]:
    """Those that it reads. formulaic's own list lacks the arguments of splines."""
    names = []
    for factor in term.factors:
        if factor.eval_method.value == "lookup":
            names.append(factor.expr)
        elif factor.eval_method.value == "python":
            words = _NAME.findall(factor.expr)
            names += [quoted or word for quoted, word in words if (quoted or word) and not iskeyword(word)]
    return list(dict.fromkeys(names))


@contextmanager
def _explained(formula: str) -> Iterator[None]:
    from formulaic.errors import FormulaicError

    try:
        yield
    except (FormulaicError, SyntaxError, ValueError) as error:
        cause = str(error).partition("\n")[0]
        raise ValueError(
            f"formula={formula!r} cannot be used: {cause} Groups are C(x), a spline is bs(x, df=3), and a "
            "column with spaces or signs in its name goes in backticks."
        ) from error


def _find(terms: dict[str, Any], name: Any) -> Any:
    """Also with the parts of an interaction in another order."""

    def parts(text: Any) -> list[str]:
        return sorted(re.sub(r"[\s`]", "", str(text)).split(":"))

    name = next((each for each in terms if parts(each) == parts(name)), name)
    return options.lookup(terms, name, "the formula's terms", "condition")


def _combined(groups: list[pd.Series]) -> Any:
    """The combinations of some categories, or `None` of none."""
    if not groups:
        return None
    codes, labels = pd.MultiIndex.from_arrays(groups).factorize(sort=True)
    names = pd.Index([", ".join(label) for label in labels])
    return pd.Series(pd.Categorical(names[codes], names.unique()), name=", ".join(str(each.name) for each in groups))
