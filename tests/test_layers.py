"""Imports point down, and packages keep out of each other's private names."""

import ast
import inspect
import re
from pathlib import Path

import pytest

import signsvrg

SOURCE = Path(signsvrg.__file__).parent
LAYERS = {
    "": ["kernels", "optim", "comm", "codecs", "exchange", "local_steps", "catalog", "svrg", "lightning"],
    "bench": [
        "secrets",
        "sweepers",
        "conf",
        "schema",
        "task",
        "losses",
        "table",
        "models",
        "augmentation",
        "image_files",
        "image_sets",
        "images",
        "text",
        "feed",
        "provenance",
        "runs",
    ],
}
LAYERS[""] += ["public", "theory", "check", "bench"]
LAYERS["bench"] += ["tracking", "report", "baselines", "steering", "measure", "subject", "learner", "whole_batch"]
LAYERS["bench"] += ["own_module", "recorder", "checkpoints", "config", "assembly", "run", "cli", "claims"]
FILES = sorted(path.relative_to(SOURCE) for path in SOURCE.rglob("*.py") if path != SOURCE / "__init__.py")


def nodes(file):
    return list(ast.walk(ast.parse((SOURCE / file).read_text())))


def imports(file):
    """Each of our names that the file imports, as its parts after `signsvrg`."""
    for node in nodes(file):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0)
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            names = [(prefix + alias.name).split(".") for alias in node.names]
            yield from (name[1:] for name in names if name[0] == "signsvrg")


def height(parts):
    """A loose file at the top is a helper below all packages; a name from `signsvrg` itself is above the library."""
    if parts[0] in signsvrg.__all__:
        return (LAYERS[""].index("theory"),)
    if parts[0] not in LAYERS[""]:
        return (-1,)
    inner = LAYERS.get(parts[0])
    return LAYERS[""].index(parts[0]), inner.index(parts[1]) if inner and parts[1] in inner else -1


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def private_names_defined_in(package):
    for file in FILES:
        for node in nodes(file) if file.parts[0] == package else ():
            if isinstance(node, ast.FunctionDef | ast.ClassDef):
                yield node.name
            elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
                yield node.id
            elif (
                isinstance(node, ast.Attribute)
                and isinstance(node.ctx, ast.Store)
                and ast.unparse(node.value) == "self"
            ):
                yield node.attr


PRIVATE = {
    package: set(filter(is_private, private_names_defined_in(package))) for package in {f.parts[0] for f in FILES}
}


@pytest.mark.parametrize("file", FILES, ids=str)
def test_imports_point_down(file):
    assert [name for name in imports(file) if height(name) > height(file.with_suffix("").parts)] == []


@pytest.mark.parametrize("file", FILES, ids=str)
def test_no_private_name_of_another_package_is_used(file):
    foreign = set().union(*PRIVATE.values()) - PRIVATE[file.parts[0]]
    assert [name for name in imports(file) if any(map(is_private, name))] == []
    assert {node.attr for node in nodes(file) if isinstance(node, ast.Attribute)} & foreign == set()


@pytest.mark.parametrize("package", ["runs", "report", "tracking"])
def test_runs_the_report_and_tracking_know_no_task(package):
    used = [name for file in FILES if file.with_suffix("").parts[:2] == ("bench", package) for name in imports(file)]
    assert used
    assert [name for name in used if {"task", "images", "text", "models"} & set(name[1:2])] == []


def test_no_test_imports_another():
    tests = list(Path(__file__).parent.rglob("*.py"))
    pattern = re.compile(r"^\s*(from|import) (\w+\.)*test_", re.MULTILINE)
    assert len(tests) > 50
    assert [file.name for file in tests if pattern.search(file.read_text())] == []


@pytest.mark.parametrize("name", signsvrg.__all__)
def test_help_explains_every_argument(name):
    member = getattr(signsvrg, name)
    is_inherited = inspect.isclass(member) and "__init__" not in vars(member)
    arguments = () if is_inherited else inspect.signature(member).parameters
    text = member.__doc__ + (signsvrg.SVRGStrategy.__doc__ if name == "SVRGShardedStrategy" else "")
    assert [each for each in arguments if not re.search(rf"\b{each}\b[\w, ]*:", text)] == []


def test_the_module_for_old_formats_depends_on_no_other():
    assert list(imports(Path("migrate.py"))) == []
