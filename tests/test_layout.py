"""The layout of docs/internals.md: the direction of imports, and one meaning for each class's name."""

import ast
import functools
import graphlib
import re
from collections import defaultdict

import pytest

from support import ROOT

LIBRARY = ROOT / "lib" / "swarpclip"
PAGE = ROOT / "docs" / "internals.md"
# From the top down. A module imports from its own row and those below it.
LAYERS = [
    {"tools"},
    {"", "cli", "simulate"},  # The package itself is the Python API.
    {"jobs"},
    {"frames"},
    {"formats"},
    {"geometry", "stars", "stacking", "masking", "psf"},
    {"kernels"},
    {"jit"},
    {"arrays", "errors", "limits", "reporting", "version", "workspace", "allocator"},
]


@functools.cache
def modules():
    """Each module's syntax tree, by its name within the package."""
    paths = {path.relative_to(LIBRARY): path for path in LIBRARY.rglob("*.py")}
    paths |= {path.relative_to(ROOT): path for path in (ROOT / "tools").glob("*.py")}
    return {
        ".".join(part for part in name.with_suffix("").parts if part != "__init__"): ast.parse(path.read_text())
        for name, path in paths.items()
    }


def imported(tree):
    """The full names that a module imports, inside functions and for annotations too."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "imports are absolute"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@functools.cache
def imports():
    """Each pair of a module of ours and one that it imports."""
    pairs = set()
    for module, tree in modules().items():
        for package, _, name in (full.partition(".") for full in imported(tree)):
            if package == "swarpclip":
                pairs.add((module, name if name in modules() else name.rpartition(".")[0]))
    return sorted(pairs)


def within(module, *folders):
    return any(f"{module}.".startswith(f"{folder}.") for folder in folders)


def depth(module):
    rows = [row for row, names in enumerate(LAYERS) if module.partition(".")[0] in names]
    assert rows, f"{module} has no place in LAYERS"
    return rows[0]


def test_imports_point_down():
    depths = {module: depth(module) for module in modules()}
    assert len(imports()) > len(depths)
    assert [(user, used) for user, used in imports() if depths[used] < depths[user]] == []


def test_no_modules_import_each_other_in_a_circle():
    order = graphlib.TopologicalSorter()
    for pair in imports():
        order.add(*pair)
    assert set(order.static_order()) <= set(modules())


def test_no_job_reaches_into_another():
    """Modules directly in jobs/ may call the jobs, but no job may reach another through them either."""
    jobs = [f"jobs.{path.parent.name}" for path in LIBRARY.glob("jobs/*/__init__.py")]
    for job in jobs:
        reached = {module for module in modules() if within(module, job)}
        while new := {used for user, used in imports() if user in reached} - reached:
            assert [(u, v) for u, v in imports() if u in reached and within(v, *set(jobs) - {job})] == []
            reached |= new
    assert len(jobs) >= 3


def test_the_fits_library_knows_nothing_of_stacking():
    allowed = (
        "formats.fits",
        "formats.outputs",
        "kernels.files.plio",
        "kernels.files.rice",
        "kernels.files.transfer",
        *LAYERS[-1],
    )
    assert [
        (user, used) for user, used in imports() if within(user, "formats.fits") and not within(used, *allowed)
    ] == []


@pytest.mark.parametrize("path", sorted(LIBRARY.glob("kernels/*/[!_]*.py")), ids=lambda path: path.stem)
def test_kernels_are_pixel_loops_and_nothing_else(path):
    """They borrow functions by name, which is how the cache learns of it, and never a whole module."""
    tree = modules()[f"kernels.{path.parent.name}.{path.stem}"]
    allowed = ("math", "typing", "collections.abc", "numpy", "swarpclip.arrays")
    allowed += tuple(f"swarpclip.jit.{name}" for name in ("kernel", "lanes", "system"))
    assert [
        name
        for name in imported(tree)
        if not (within(name, *allowed) or (name.count(".") > 3 and within(name, "swarpclip.kernels")))
    ] == []
    for node in tree.body:
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            assert list(map(ast.unparse, node.decorator_list)) in (["kernel"], ["inline"]), node.name


def test_only_the_loader_uses_numba_and_only_kernels_are_compiled():
    for module, tree in modules().items():
        if not within(module, "jit"):
            assert not any(within(name, "numba", "llvmlite") for name in imported(tree)), module
    assert [user for user, used in imports() if used == "jit.kernel" and not within(user, "kernels")] == []


def test_no_two_classes_share_a_name():
    homes = defaultdict(list)
    for module, tree in modules().items():
        for node in ast.walk(tree):
            if isinstance(node, ast.ClassDef):
                homes[node.name.lstrip("_")].append(module)
    assert {name: found for name, found in homes.items() if len(found) > 1} == {}


def defined(path):
    """The names of a file's functions, classes, methods (as Class.method) and constants."""
    for node in ast.parse(path.read_text()).body:
        if isinstance(node, ast.Assign | ast.AnnAssign):
            stored = (name for name in ast.walk(node) if isinstance(name, ast.Name) and isinstance(name.ctx, ast.Store))
            yield from (name.id for name in stored)
        elif isinstance(node, ast.FunctionDef | ast.ClassDef):
            yield node.name
            yield from (f"{node.name}.{inner.name}" for inner in node.body if isinstance(inner, ast.FunctionDef))


def test_each_path_and_function_on_the_page_of_internals_exists():
    named = re.findall(r"`([\w.-]+/[\w./-]*|\w+\.(?:py|toml))(?::([\w.]+))?`", PAGE.read_text())
    missing = []
    for name, function in named:
        path = next((folder / name for folder in (LIBRARY, ROOT) if (folder / name).exists()), None)
        if not path or (function and function not in defined(path)):
            missing.append((name, function))
    assert missing == []
    assert sum(bool(function) for _, function in named) > 20
    assert {f"{path.parent.name}/" for path in LIBRARY.glob("*/__init__.py")} <= {name for name, _ in named}
