"""Every example of the README, the manual and the docstrings runs. tests/test_wheel.py runs the tutorial."""

import doctest
import importlib
import json
import re
import shutil
import sys

import pytest
import yaml

from kpca_bids.cli.phantom_dataset import write_phantom_dataset
from tests.docs import shell, standin
from tests.docs.examples import PAGES, ROOT, blocks, run_page
from tests.io.samples import needs_mrtrix
from tests.workflows.app import participant
from tests.workflows.datasets import TINY

RUN = ("sh", "python")
SOURCES = {"kpca_bids": "kpca_bids", "workflows": "kpca_bids.workflows"}


def pages_with_examples():
    for page in PAGES:
        code = "".join(text for _, language, text in blocks(page) if language in RUN)
        if code and page.name != "tutorial.md":
            marks = [needs_mrtrix] if "mrconvert" in code or "dwidenoise {" in code else []
            yield pytest.param(page, id=page.relative_to(ROOT).as_posix(), marks=marks)


def modules_with_examples():
    for folder, package in SOURCES.items():
        for path in sorted((ROOT / folder).rglob("*.py")):
            if ">>> " in path.read_text(encoding="utf-8"):
                parts = path.relative_to(ROOT / folder).with_suffix("").parts
                yield ".".join([package, *parts]).removesuffix(".__init__")


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """The single files that the examples name."""
    made, folder = tmp_path_factory.mktemp("made"), tmp_path_factory.mktemp("files")
    write_phantom_dataset(folder / "bids", **TINY)
    write_phantom_dataset(made / "polar", **TINY, kind="mag-phase")
    write_phantom_dataset(made / "coils", **TINY | {"shape": (24, 28, 1)}, kind="kspace", coils=3)
    for name, root, pattern in [
        *((f"dwi.{end}", folder, f"sub-01_dwi.{end}") for end in ("nii.gz", "bval", "bvec")),
        ("mask.nii.gz", folder, "*_mask.nii.gz"),
        *((f"{part}.nii.gz", made, f"*part-{part}_dwi.nii.gz") for part in ("mag", "phase")),
        *((f"{part}.nii.gz", made, f"sub-01_{part}.nii.gz") for part in ("kspace", "noise")),
    ]:
        shutil.copy(next(root.rglob(pattern)), folder / name)
    return folder


@pytest.fixture(scope="module")
def study(files, tmp_path_factory):
    """Those files, and the app's results."""
    folder = shutil.copytree(files, tmp_path_factory.mktemp("study") / "folder")
    participant(folder / "bids", folder / "derivatives")
    return folder


@pytest.fixture(scope="module")
def standins(tmp_path_factory):
    folder = tmp_path_factory.mktemp("bin")
    forward = f'#!/bin/sh\nexec "{sys.executable}" -S "{standin.__file__}" "${{0##*/}}" "$@"\n'
    for name in (*standin.STANDINS, *shell.COMMANDS):
        (folder / name).write_text(shell.RELAY if name in shell.COMMANDS else forward)
        (folder / name).chmod(0o755)
    return folder


@pytest.mark.parametrize("page", list(pages_with_examples()))
def test_page_runs(page, study, standins, tmp_path):
    run_page(page, shutil.copytree(study, tmp_path / "folder", symlinks=True), standins)


@pytest.mark.parametrize("module", list(modules_with_examples()))
def test_docstrings_run(module, files, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(files, tmp_path / "folder"))
    imported = importlib.import_module(module)
    examples = [example for test in doctest.DocTestFinder().find(imported) for example in test.examples]
    assert not any(doctest.SKIP in example.options for example in examples)
    assert doctest.testmod(imported) == (0, len(examples))


def test_every_other_block_is_data_or_plain_text():
    readers = {"json": json.loads, "yaml": yaml.safe_load}
    for page in PAGES:
        for _, language, text in blocks(page):
            assert language in (*RUN, *readers, "text", "math") or language.startswith("{"), f"{page}: {text}"
            assert readers.get(language, bool)(text) or language.startswith("{")


def test_the_readmes_table_is_the_benchmarks():
    readme = (ROOT / "README.md").read_text(encoding="utf-8").replace("−", "-").replace("**", "")
    stored = "".join(path.read_text(encoding="utf-8") for path in ROOT.glob("benchmarks/results/[hm]*.md"))
    figures = re.findall(r"\| (-?\d\.\d+) ", readme)
    assert len(figures) > 10 and [figure for figure in figures if f"| {figure} |" not in stored] == []


def test_every_benchmark_that_is_named_exists():
    """Benchmarks need real scans and take minutes, so their commands are not run."""
    text = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    named = re.findall(r"python (?:-m )?(benchmarks[\w./]*\w)", text)
    paths = {ROOT / name.removesuffix(".py").replace(".", "/") for name in named}
    assert paths and not [path for path in paths if not (path.is_dir() or path.with_suffix(".py").is_file())]
