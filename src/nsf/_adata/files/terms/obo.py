"""One namespace of an ontology, from an OBO file."""

import io
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from pathlib import Path
from typing import Any

from nsf._adata.common import options
from nsf._adata.files import text
from nsf._adata.files.terms import gaf
from nsf._core.runtime.isolation import undisturbed

SOURCE = "Download go-basic.obo from geneontology.org"

_RISING = {"is_a", "part_of", "regulates", "positively_regulates", "negatively_regulates"}
_DEFAULT_NAMESPACE = "biological_process"


@dataclass(frozen=True)
class Ontology:
    """The current terms of one namespace."""

    path: Path
    namespace: str
    names: dict[str, str]
    parents: dict[str, list[str]]  # a term comes before all that are above it
    current: dict[str, list[str]]  # for each identifier in the file, the terms here that it stands for
    retired: set[str]  # the identifiers of this namespace that stand for none, because they are obsolete


def is_obo(path: Path) -> bool:
    """Whether a file starts as an OBO file does."""
    return any(line.strip() == "[Term]" or line.startswith("format-version:") for line in text.first_lines(path))


def read(ontology: Any, namespace: str | None) -> Ontology:
    """Only the relations along which annotations rise are kept, and only within the namespace."""
    if not isinstance(ontology, str | os.PathLike):
        raise TypeError(f"ontology must be the path of an .obo file, not {type(ontology).__name__}.")
    if not (path := Path(ontology).expanduser()).is_file():
        raise FileNotFoundError(f"There is no file {ontology}. {SOURCE}, and pass its path as `ontology`.")
    graph = _parse(path)
    terms = {term: tags for term, tags in graph.nodes(data=True) if tags}  # the others are only referred to
    default = graph.graph.get("default-namespace", [""])[0]
    spaces = {term: tags.get("namespace", default) for term, tags in terms.items()}
    live = {term for term, tags in terms.items() if tags.get("is_obsolete", "").lower() != "true"}
    if not live:
        raise ValueError(f"{path} has no [Term] in use, so it is not an ontology in the OBO format. {SOURCE}.")
    namespace = _choose(namespace, sorted({spaces[term] for term in live}), path)

    successors = _successors(terms, live)
    current = {old: [term for term in new if spaces[term] == namespace] for old, new in successors.items()}
    parents: dict[str, list[str]] = {term: [] for term in terms if term in live and spaces[term] == namespace}
    undefined = set()
    for term, parent, relation in graph.edges(keys=True):
        if term in parents and relation in _RISING:
            parents[term] += [each for each in current.get(parent, ()) if each != term and each not in parents[term]]
            if parent not in current and relation == "is_a":  # other relations may lead to another ontology
                undefined.add(parent)
    if undefined:
        raise ValueError(
            f"{path} does not define {len(undefined):,} of the parents that it names "
            f"({options.listing(sorted(undefined), 3)}), so terms would lack genes. It may be cut short. {SOURCE}."
        )
    names = {term: re.sub(r"\\(.)", r"\1", terms[term].get("name") or term) for term in parents}
    retired = {old for old, new in successors.items() if not new and spaces.get(old, namespace) == namespace}
    return Ontology(path, namespace, names, _from_the_leaves(parents, path), current, retired)


def _parse(path: Path) -> Any:
    if gaf.is_gaf(path):
        raise ValueError(
            f"{path} holds annotations, not an ontology. The order is enrich(adata, 'x.gaf', ontology='go-basic.obo')."
        )
    with undisturbed():
        import obonet

    with text.opened(path) as stream:
        # obonet joins stanzas that no empty line separates. Without a name it complains through the root logger.
        source = re.sub(r"\n\s*", "\n", f"ontology: any\n{stream.read()}").replace("\n[", "\n\n[")
    try:
        return obonet.read_obo(io.StringIO(source), ignore_obsolete=False)
    except KeyError as error:
        raise ValueError(f"{path} has a [Term] with no id. It may be cut short. {SOURCE}.") from error
    except ValueError as error:
        raise ValueError(f"{path} is not in the OBO format, or is cut short ({error}). {SOURCE}.") from error


def _choose(namespace: str | None, present: list[str], path: Path) -> str:
    if namespace is None:
        namespace = present[0] if len(present) == 1 else _DEFAULT_NAMESPACE
    if namespace not in present:
        raise ValueError(f"{path} has no terms in {namespace!r}. Set `namespace` to one of {options.listing(present)}.")
    return namespace


def _successors(terms: Mapping[str, Any], live: set[str]) -> dict[str, list[str]]:
    """The terms in use that each identifier leads to. `consider` is advice for a curator, and is not followed."""
    steps = {term: list(tags.get("replaced_by", ())) for term, tags in terms.items() if term not in live}
    for term, tags in terms.items():
        for alternative in tags.get("alt_id", ()):
            steps.setdefault(alternative, []).append(term)
    successors = {term: [term] for term in live}
    for old in steps.keys() - live:
        reached = [old]
        for each in reached:  # grows meanwhile, since a replacement may be obsolete by now
            if each not in live:
                reached += [new for new in dict.fromkeys(steps.get(each, ())) if new not in reached]
        successors[old] = [each for each in reached if each in live]
    return successors


def _from_the_leaves(parents: dict[str, list[str]], path: Path) -> dict[str, list[str]]:
    try:
        return {term: parents[term] for term in reversed(list(TopologicalSorter(parents).static_order()))}
    except CycleError as error:
        raise ValueError(
            f"The terms of {path} form a cycle, {' → '.join(error.args[1])}, so they cannot be tested from the leaves "
            f"up. {SOURCE}: it has none."
        ) from error
