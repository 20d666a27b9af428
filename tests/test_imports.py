"""The layout: imports run one way, array packages open no files, and folders stay small."""

import ast
from collections import Counter
from importlib.util import resolve_name
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
#: A part may import those before it, and none after.
ORDER = [
    *("io", "audit", "correct", "denoise", "models", "evaluate", "reports", "interfaces", "cli"),
    *(f"workflows.{part}" for part in ("settings", "files", "steps", "planning", "dwi", "subject")),
    *(f"workflows.{part}" for part in ("engine", "cli", "slurm")),
]
ARRAY_PACKAGES = ("audit", "correct", "denoise", "models", "evaluate")
# Of io/, array packages may take these values.
VALUES = ("GradientTable", "join_tables")


def imported(path, package):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


@pytest.fixture(scope="module")
def imports():
    """Pairs of a module and a name that it imports."""
    pairs = []
    for path in [*ROOT.glob("kpca_bids/**/*.py"), *ROOT.glob("workflows/**/*.py")]:
        parts = path.relative_to(ROOT).with_suffix("").parts
        module = "kpca_bids." + ".".join(parts).removeprefix("kpca_bids.")
        pairs += [(module, name) for name in imported(path, module.rpartition(".")[0])]
    return pairs


def within(name, *packages):
    return any(f"{name}.".startswith(f"{package}.") for package in packages)


def place(name):
    return next((number for number, part in enumerate(ORDER) if within(name, f"kpca_bids.{part}")), None)


def test_imports_run_one_way(imports):
    placed = [(module, name) for module, name in imports if None not in (place(module), place(name))]
    assert len(placed) > 300
    assert [(module, name) for module, name in placed if place(name) > place(module)] == []


def test_every_package_has_its_place():
    folders = {path.parent.name for path in ROOT.glob("kpca_bids/*/__init__.py")}
    folders |= {f"workflows.{path.parent.name}" for path in ROOT.glob("workflows/*/__init__.py")}
    assert folders <= set(ORDER)


def test_the_engine_knows_nothing_of_diffusion(imports):
    app = [
        name
        for module, name in imports
        if within(module, "kpca_bids.workflows.engine") and "workflows" in name
    ]
    assert {name.split(".")[2] for name in app} == {"engine", "settings"}


def test_array_packages_use_no_workflow_library_and_open_no_files(imports):
    packages = [f"kpca_bids.{name}" for name in ARRAY_PACKAGES]
    assert [
        (module, name)
        for module, name in imports
        if within(module, *packages)
        if within(name, "nipype", "bids", "pathlib", "tempfile", "subprocess", "kpca_bids.io")
        if not (name.endswith(VALUES) or name.rpartition(".")[2].isupper())
    ] == []


def test_no_folder_is_crowded():
    modules = [path for top in ("kpca_bids", "workflows") for path in ROOT.glob(f"{top}/**/[!_]*.py")]
    assert {
        folder: count for folder, count in Counter(path.parent for path in modules).items() if count > 17
    } == {}
