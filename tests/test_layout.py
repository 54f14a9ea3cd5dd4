"""Imports run one way, methods keep their insides to themselves, and the examples use only public names."""

import ast
import graphlib
import re
from pathlib import Path

import pytest

import jaxtt

ROOT = Path(__file__).resolve().parent.parent
#: A folder may import from those in earlier rows.
LAYERS = [
    ("_core",),
    ("tt",),
    ("market",),
    ("dynamics", "payoffs"),
    ("methods",),
    ("_api",),
    ("_checks",),
    ("extend", "terms"),
]


def sources(folder):
    """Each module's text by its dotted name. A package's name ends in `__init__`."""
    paths = sorted((ROOT / folder).rglob("*.py"))
    return {".".join(path.relative_to(ROOT).with_suffix("").parts): path.read_text(encoding="utf-8") for path in paths}


def imports(modules):
    """What each module imports of the others: anywhere in its text, so for types and inside functions too."""

    def targets(name, node):
        if isinstance(node, ast.Import):
            return [(alias.name,) for alias in node.names]
        if not isinstance(node, ast.ImportFrom):
            return []
        base = ".".join([*name.split(".")[: -node.level], *filter(None, [node.module])])
        return [(f"{base}.{alias.name}", base) for alias in node.names]

    def module(candidates):
        return next((each for name in candidates for each in (name, f"{name}.__init__") if each in modules), None)

    return {
        name: {module(each) for node in ast.walk(ast.parse(text)) for each in targets(name, node)} - {None}
        for name, text in modules.items()
    }


def edges(modules):
    return [(name.split("."), target.split(".")) for name, targets in imports(modules).items() for target in targets]


def upward(modules):
    rows = {folder: row for row, folders in enumerate([*LAYERS, ("__init__",)]) for folder in folders}
    return [
        (name, target) for name, target in edges(modules) if name[1] != target[1] and rows[target[1]] >= rows[name[1]]
    ]


def _is_in_a_method(module):
    return module[1] == "methods" and len(module) > 3 and module[2] != "_common"


def trespasses(modules):
    """Imports that reach into a method's folder from outside it, or name a concrete method in the front end."""
    concrete = [(name, target) for name, target in edges(modules) if _is_in_a_method(target)]
    outside = [(name, target) for name, target in concrete if name[:3] != target[:3]]
    return [(name, target) for name, target in outside if target[3] != "__init__" or name[1] == "_api"]


def private_names(text):
    """Those that a file takes from elsewhere: by import, as an attribute, or by overriding them in a subclass."""
    names = []
    for node in ast.walk(ast.parse(text)):
        if isinstance(node, ast.Attribute):
            names.append(node.attr)
        elif isinstance(node, ast.Import | ast.ImportFrom):
            paths = [getattr(node, "module", None) or "", *(alias.name for alias in node.names)]
            names += [part for path in paths for part in path.split(".")]
            # The library's folders are no part of its interface, with or without an underscore.
            names += [f"_{path}" for path in paths if path.startswith("jaxtt.") and path[6:] not in jaxtt.__all__]
        elif isinstance(node, ast.ClassDef):
            names += [member.name for member in node.body if isinstance(member, ast.FunctionDef)]
            names += [member.target.id for member in node.body if isinstance(member, ast.AnnAssign)]
            names += [target.id for member in node.body if isinstance(member, ast.Assign) for target in member.targets]
        elif isinstance(node, ast.Constant) and isinstance(node.value, str) and node.value.isidentifier():
            names.append(node.value)
    return [name for name in names if name.startswith("_") and not name.endswith("__")]


@pytest.mark.parametrize("folder", ["jaxtt", "models", "experiments"])
def test_no_circle_of_imports(folder):
    assert len(list(graphlib.TopologicalSorter(imports(sources(folder))).static_order())) > 5


def test_imports_run_downward():
    assert not upward(sources("jaxtt"))


def test_no_import_of_a_methods_insides():
    assert not trespasses(sources("jaxtt"))


def test_no_private_name_in_the_examples():
    assert not {name: found for name, text in sources("models").items() if (found := private_names(text))}


def test_each_rule_can_fail():
    def with_line(name, line):
        modules = sources("jaxtt")
        return modules | {name: f"{modules[name]}\nif TYPE_CHECKING:\n    {line}\n"}

    with pytest.raises(graphlib.CycleError):
        graphlib.TopologicalSorter(imports(with_line("jaxtt._core.plan", "from .solution import Solution"))).prepare()
    assert upward(with_line("jaxtt.dynamics._base", "from ..payoffs import _option"))
    assert trespasses(with_line("jaxtt.methods.sampling._sobol", "from ..density._normal import reach"))
    assert trespasses(with_line("jaxtt._api.pricing", "from ..methods.density import DensityTrain"))
    for text in (
        "model._units()",
        "from jaxtt._core import inputs",
        "import jaxtt.methods",
        "class A(B):\n def _f(s): 0",
    ):
        assert private_names(text)


@pytest.mark.parametrize("module", [jaxtt, jaxtt.extend, jaxtt.terms, jaxtt.tt], ids=lambda module: module.__name__)
def test_every_public_name_is_documented(module):
    reference = (ROOT / "docs" / "reference" / "names.md").read_text(encoding="utf-8")
    assert not [
        name
        for name in module.__all__
        if not getattr(module, name).__doc__ or not re.search(rf"[`.]{name}`", reference)
    ]


def test_every_link_in_the_manual_leads_somewhere():
    pages = {path: path.read_text(encoding="utf-8") for path in [ROOT / "README.md", *ROOT.glob("docs/**/*.md")]}
    for page, text in pages.items():
        for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
            target = (page.parent / name).resolve() if name else page
            titles = re.findall(r"^#+ (.*)", pages.get(target, ""), re.MULTILINE)
            anchors = {"", *(re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles)}
            assert target.exists() and anchor in anchors, f"{page.name} links to {name}#{anchor}"
