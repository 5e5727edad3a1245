"""Imports point down the layers, and slow libraries load only when they are used."""

import ast
import re
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

import longcart
from longcart.families import FAMILIES

PACKAGE = Path(longcart.__file__).parent
# From the top down. A module may import from its own part and from the rows below, but not sideways.
LAYERS = [
    "__init__",
    "api planning datasets",
    "results",
    "report",
    "inference",
    "fitting resampling storage",
    "fitted",
    "families",
    "covariances",
    "tree",
    "instability",
    "models data",
    "formula",
    "_common _version",
]
ROW = {part: row for row, parts in enumerate(LAYERS) for part in parts.split()}
ARRAYS_ONLY = {"tree", "instability", "models"}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("part", ROW)
def test_imports_point_down(part):
    names = {
        name
        for path in [*PACKAGE.glob(f"{part}.py"), *PACKAGE.glob(f"{part}/**/*.py")]
        for name in imports(path)
    }
    parts = {name.split(".")[1] for name in names if name.startswith("longcart.")} - {part}
    libraries = {name.split(".")[0] for name in names}
    assert not {other for other in parts if ROW[other] <= ROW[part]}
    assert "formulaic" not in libraries or part == "formula"
    assert part not in ARRAYS_ONLY or not {"pandas", "data", "formula"} & (libraries | parts)


def test_every_module_has_a_layer():
    assert {path.relative_to(PACKAGE).parts[0].removesuffix(".py") for path in PACKAGE.rglob("*.py")} == set(
        ROW
    )


def test_importing_loads_nothing_slow():
    code = "import sys, longcart; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert "longcart.api" in loaded
    assert not loaded & {
        "matplotlib",
        "joblib",
        "tqdm",
        "tabulate",
        "docx",
        "statsmodels",
        "scipy.stats",
        "scipy.optimize",
    }


@pytest.mark.parametrize("part", ["tree", "instability", "resampling"])
def test_growth_knows_no_particular_model(part):
    names = {name for path in PACKAGE.glob(f"{part}/*.py") for name in imports(path)}
    assert {name.split(".")[2] for name in names if name.startswith("longcart.models.")} <= {"base", "sets"}


def test_only_the_families_know_their_names():
    """Elsewhere a name may be a default, a choice in a type, or part of a message, but is never compared."""
    for path in set(PACKAGE.rglob("*.py")) - set(PACKAGE.glob("families/*.py")):
        assert not [
            name
            for name in imports(path)
            if re.match(r"longcart\.families\.(gaussian|binomial|counts)", name)
        ]
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Compare):
                constants = {part.value for part in ast.walk(node) if isinstance(part, ast.Constant)}
                assert not constants & set(FAMILIES), (path, node.lineno)
                assert "family.name" not in ast.unparse(node), (path, node.lineno)


def test_a_class_name_has_one_meaning():
    names = Counter(
        node.name
        for path in PACKAGE.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.ClassDef)
    )
    assert [name for name, count in names.items() if count > 1] == []


def test_no_text_or_list_is_multiplied_by_a_boolean():
    """A literal may be repeated by a number or by len(), and by nothing that could be a truth value."""
    literal = ast.List | ast.JoinedStr | ast.Tuple
    for path in PACKAGE.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if not (isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult)):
                continue
            for repeated, times in ((node.left, node.right), (node.right, node.left)):
                if isinstance(repeated, literal) or isinstance(getattr(repeated, "value", None), str):
                    is_test = isinstance(times, ast.Compare | ast.BoolOp | ast.UnaryOp)
                    is_flag = re.search(r"^(bool|any|all|isinstance)\(|\b(is|has)_", ast.unparse(times))
                    assert not is_test and not is_flag, (path, node.lineno)
