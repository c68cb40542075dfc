import ast
import functools
import graphlib

from tests.support.data import ROOT

LAYERS = ["cli", "inference", "summaries", "ensemble", "results", "backends", "trajectory"]
LAYERS += ["methods", "formats", "model", "random", "numerics"]


def name_of(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


def imported_by(source, modules):
    """The `modules` that the source imports anywhere: in functions and for type checkers too."""
    found = set()
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "Write imports in full."
            inner = (f"{node.module}.{alias.name}" for alias in node.names)
            found |= {name if name in modules else node.module for name in inner}
    return found & set(modules)


@functools.cache
def import_graph():
    paths = {name_of(path): path for path in (ROOT / "jaxleap").rglob("*.py")}
    return {name: imported_by(path.read_text("utf-8"), paths) for name, path in paths.items()}


def layer_of(module):
    return [*module.split("."), ""][1]


def imported_layers(layer):
    imports = [found for name, found in import_graph().items() if layer_of(name) == layer]
    assert imports
    return set(map(layer_of, set().union(*imports))) & set(LAYERS)


def test_imports_run_down_the_layers():
    for i, layer in enumerate(LAYERS):
        assert imported_layers(layer) <= set(LAYERS[i:]), layer


def test_formats_know_only_the_model():
    assert imported_layers("formats") == {"formats", "model"}


def test_every_kind_of_import_is_seen():
    source = "import p.a\nif TYPE_CHECKING:\n from p.b import B\ndef f():\n from p import c"
    assert imported_by(source, ["p", "p.a", "p.b", "p.c", "p.d"]) == {"p.a", "p.b", "p.c"}


def circle_in(graph):
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        return error.args[1]
    return None


def test_no_import_circle():
    assert not circle_in(import_graph())
