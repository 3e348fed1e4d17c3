"""The paragraph for a paper's methods, from what a fit and its tools have recorded."""

from collections.abc import Iterator, Mapping
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd

from nsf._adata.results import labels, names, params, records
from nsf._adata.results.result import Result

CITATION = (
    "Townes FW, Engelhardt BE (2023). Nonnegative spatial factorization applied to spatial genomics. "
    "Nature Methods 20, 229–238. doi:10.1038/s41592-022-01687-w"
)
MODELS = {
    "nsfh": "the hybrid nonnegative spatial factorization (NSFH)",
    "nsf": "nonnegative spatial factorization (NSF)",
    "pnmf": "probabilistic nonnegative matrix factorization (PNMF)",
    "rsf": "real-valued spatial factorization (RSF)",
    "fa": "factor analysis (FA)",
    "mefisto": "MEFISTO",
}
_LIKELIHOODS = {"poisson": "Poisson", "nb": "negative binomial", "gaussian": "Gaussian"}
_TESTS = {
    "colocalization": "Co-occurrence at each distance",
    "neighborhood_genes": "Changes of genes beside other kinds of cell",
    "distance": "Changes with the distance from a border",
    "differential": "Differences between samples",
}


def paragraph(result: Result) -> str:
    """It has no path, and no name of an observation."""
    return " ".join([*_fit(result.as_fitted), *_edits(result), *_tools(result), _software(result)])


def counted(n: int | np.integer, noun: str) -> str:
    """As in "1 batch" or "1,000 batches"."""
    return f"{n:,} {noun}{'' if n == 1 else 'es' if noun.endswith('ch') else 's'}"


def _fit(result: Result) -> Iterator[str]:
    given, model, fit = result.params, result.model, result.fit
    n_sections, n_batches = len(model.section_names), len(model.batch_names)
    yield (
        f"{counted(len(model.genes), 'gene')} in {counted(np.count_nonzero(model.size_factors), 'observation')}"
        f"{f' of {n_sections:,} sections' * (n_sections > 1)} were modelled by {MODELS[given['model']]}, as in Townes "
        f"and Engelhardt (2023), with a {_LIKELIHOODS[given['likelihood']]} likelihood"
        f"{f' and an effect of each of {n_batches:,} batches on each gene' * (n_batches > 1)}."
    )
    if given.get("projected"):
        origin = "those of an earlier fit, whose loadings were held fixed"
    elif given.get("deconvolved"):
        origin = f"the cell types of a reference and {counted(result.entry['cell_types']['extra'].sum(), 'extra one')}"
    else:
        origin = f"a number that {'the data chose' if given['auto_n_factors'] else 'was set beforehand'}"
    yield f"The fit had {counted(len(result.table), 'factor')}, {origin}."
    if fit.n_spatial:
        scales = "learned length scales" if given["length_scale"] is None else f"length scale {given['length_scale']:g}"
        yield f"Of these, {fit.n_spatial} were spatial, with the kernel {given['kernel']} and {scales}."
    settings = _settings(given["method_settings"] | {"rng": given["rng"]})
    yield (
        f"Inference used the method '{given['method']}' ({settings}) "
        f"and {'converged' if fit.converged else 'had not converged'} after {counted(len(fit.elbo), 'iteration')}."
    )
    if fit.spills:
        yield "The counts that spill from neighboring cells were estimated in the fit."


def _edits(result: Result) -> Iterator[str]:
    table = result.table
    if (is_merged := result.members.sum(0) > 1).any():
        merged = [f"{name} ({parts})" for name, parts in table.loc[is_merged, names.PARTS].items()]
        yield f"After the fit, factors were merged by adding their counts: {'; '.join(merged)}."
    if (is_aside := names.are_set_aside(table)).any():
        yield f"Set aside, and so left out of any test of factors, were {', '.join(table.index[is_aside])}."


def _tools(result: Result) -> Iterator[str]:
    entry = result.entry
    for of in labels.present(result):
        if of == "domains":
            made = entry["domains"]
            settings = _settings({name: made[name] for name in ("scale", "across_batches", "seed") if name in made})
            text = f"The tissue was divided into {counted(made['n_domains'], 'domain')} by consensus clustering of the "
            text += f"factors, averaged over neighbors ({settings})"
        elif result.params.get("deconvolved"):
            text = "Each observation was labelled with its most probable type"
        else:
            text = f"The observations were given {counted(len(entry['cell_types']), 'label')} by clustering the factors"
        if len(without := labels.made_without(result, of)):
            text += f", without {', '.join(without)}"
        pairs = pd.DataFrame({"then": labels.as_written(result, of), "now": labels.read(result, of)})
        n_then, n_now = (pairs := pairs.dropna(subset="then").drop_duplicates()).nunique()
        if len(pairs) > n_then:
            text += ", and then edited"
        elif n_now < n_then:
            text += f", and the {n_then} {of} were merged into {n_now}"
        yield f"{text}."
    if "enrichment" in entry:
        yield "Gene sets were tested among each factor's top genes with Fisher's exact test."
    for tool, record in records.of_fit(result.adata, result.key).items():
        given = params.read(record.get("arguments", {}))
        settings = _settings({name: value for name, value in given.items() if name != "check_values"})
        yield f"{_TESTS[tool]}: tested by nsf.tl.{tool}({settings}), with Benjamini-Hochberg adjustment."


def _software(result: Result) -> str:
    if (used := result.entry.get("versions")) is None:
        return f"The fit was made by an earlier release of nsf, and described by nsf {version('nsf')}."
    others = ", ".join(f"{name} {number}" for name, number in used.items() if name != "nsf")
    later = f" It was described by nsf {version('nsf')}." * (used["nsf"] != version("nsf"))
    return f"The fit was made with nsf {used['nsf']} ({others}).{later}"


def _settings(values: Mapping[str, Any]) -> str:
    return ", ".join(f"{name}={np.asarray(value).tolist()!r}" for name, value in values.items())
