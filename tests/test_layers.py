"""Imports go one way."""

import ast
from pathlib import Path

import nsf

SOURCE = Path(nsf.__file__).parent
LAYERS = [  # from the top; each imports only from lower lines, not from its own
    ["__main__"],
    ["_cli"],
    ["__init__"],
    ["_report", "_export"],
    ["pp", "tl", "get", "pl", "datasets", "_read"],
    ["_adata"],
    ["_adata.files.readers", "_adata.files.terms"],
    ["_adata.files"],
    ["_adata.results"],
    ["_adata.inputs"],
    ["_adata.common"],
    ["_core.analysis.nearby"],
    ["_core.analysis", "_core.analysis.domains", "_core.analysis.terms"],
    ["_core.analysis.mixtures"],
    ["_core.fitting"],
    ["_core.finishing", "_core.reference", "_core.spill"],
    ["_core.selection"],
    ["_core.methods.neighbors", "_core.methods.inducing", "_core.methods.mefisto"],
    ["_core.methods"],
    ["_core.model"],
    ["_core.counts", "_core.space"],
    ["_core.runtime"],
    ["_core.__init__", "methods"],
]
HEIGHT = {name: -line for line, names in enumerate(LAYERS) for name in names}
BORROWED = {  # the stored format has two kinds of field for three methods
    "_core.methods.inducing": "_core.methods.neighbors.field",
    "_core.methods.mefisto": "_core.methods.inducing.field",
}
CONFINED = {  # libraries, and the only places that may import them
    ("anndata", "scanpy", "squidpy", "spatialdata"): [
        name for name in HEIGHT if HEIGHT[name] > HEIGHT["_core.analysis.nearby"]
    ],
    ("matplotlib",): ("_cli", "_report", "pl"),
    ("tensorflow", "tensorflow_probability", "tf_keras"): ("_core.methods.inducing",),
    ("mofapy2",): ("_core.methods.mefisto",),
}
MODULES = {".".join(path.relative_to(SOURCE).with_suffix("").parts): path for path in SOURCE.rglob("*.py")}


def layer(name):
    owners = [owner for owner in HEIGHT if f"{name}.".startswith(f"{owner}.")]
    assert owners, f"{name} has no place in LAYERS"
    return max(owners, key=len)


def imports(path):
    """Full names, of those inside functions too."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def is_allowed(own, imported):
    package, _, inside = imported.partition(".")
    if package != "nsf":
        return all(own in places for libraries, places in CONFINED.items() if package in libraries)
    other = layer(inside or "__init__")
    return other == own or HEIGHT[other] < HEIGHT[own] or inside.rpartition(".")[0] == BORROWED.get(own)


def test_each_layer_imports_only_from_below():
    found = [(module, layer(module), list(imports(path))) for module, path in MODULES.items()]
    assert [(module, name) for module, own, names in found for name in names if not is_allowed(own, name)] == []
