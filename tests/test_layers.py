"""Imports go one way, and the tests follow the source's folders."""

import ast
from pathlib import Path

import pytest

import nsf

SOURCE, TESTS = Path(nsf.__file__).parent, Path(__file__).parent
LAYERS = [  # from the top; each imports only from lower lines, not from its own
    ["__main__"],
    ["_cli"],
    ["__init__"],
    ["pp", "tl", "get", "pl", "datasets", "_read"],
    ["_adata"],
    ["_adata.files.readers", "_adata.files.terms"],
    ["_adata.files"],
    ["_adata.results"],
    ["_adata.inputs"],
    ["_adata.common"],
    ["_core.analysis", "_core.analysis.domains", "_core.analysis.terms", "_core.reference"],
    ["_core.fitting"],
    ["_core.finishing"],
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
        name for name in HEIGHT if HEIGHT[name] > HEIGHT["_core.analysis"]
    ],
    ("matplotlib",): ("_cli", "pl"),
    ("tensorflow", "tensorflow_probability", "tf_keras"): ("_core.methods.inducing",),
    ("mofapy2",): ("_core.methods.mefisto",),
}
MODULES = {".".join(path.relative_to(SOURCE).with_suffix("").parts): path for path in SOURCE.rglob("*.py")}
FOLDERS = sorted({path.parent.relative_to(SOURCE).as_posix() for path in MODULES.values()} - {"."})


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


@pytest.mark.parametrize("folder", FOLDERS)
def test_a_folder_has_a_layer_a_docstring_and_tests(folder):
    assert folder == "_core" or folder.replace("/", ".") in HEIGHT
    docstring = ast.get_docstring(ast.parse((SOURCE / folder / "__init__.py").read_text(encoding="utf-8")))
    assert docstring and (folder == "_core" or "\n" not in docstring)  # that one also has the alphabet of shapes
    if folder == "_adata":  # all of it lies in its folders
        assert [path.name for path in (SOURCE / folder).glob("*.py")] == ["__init__.py"]
    else:
        assert any((TESTS / folder).glob("test_*.py"))


def test_tests_have_no_folders_of_their_own():
    assert {path.parent.relative_to(TESTS).as_posix() for path in TESTS.rglob("test_*.py")} <= {".", *FOLDERS}
