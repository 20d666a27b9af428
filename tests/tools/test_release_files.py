"""The files that describe a release to other tools."""

import json
import shlex
from pathlib import Path

import boutiques
import numpy as np
import yaml
from nibabel import Nifti1Image

from kpca_bids import __version__
from kpca_bids.workflows.cli.parser import parse_settings
from tools import boutiques_descriptor, codes_table, record_results

ROOT = Path(__file__).resolve().parents[2]


def test_the_descriptor_is_that_of_todays_parser():
    assert json.loads((ROOT / "boutiques.json").read_text()) == boutiques_descriptor.describe(), (
        "run tools/boutiques_descriptor.py"
    )


def test_the_manuals_codes_are_those_of_the_registry():
    assert codes_table.PAGE.read_text(encoding="utf-8") == codes_table.page(), "run tools/codes_table.py"


def test_boutiques_makes_a_call_that_the_app_understands(tmp_path):
    descriptor = str(ROOT / "boutiques.json")
    boutiques.validate(descriptor)
    invocation = {"bids_dir": str(tmp_path), "out_dir": str(tmp_path / "my out"), "level": "participant"}
    invocation |= {"participant_label": ["01", "02"], "mem_gb": 2.5, "patch_size": [5, 5, 3], "compare": True}
    (tmp_path / "call.json").write_text(json.dumps(invocation))
    command = boutiques.execute("simulate", descriptor, "-i", str(tmp_path / "call.json")).shell_command
    settings = parse_settings(shlex.split(command)[1:])
    assert (settings.out_dir.name, settings.participants) == ("my out", ("01", "02"))
    assert (settings.mem_gb, settings.patch_size, settings.compare, settings.rician) == (
        2.5,
        (5, 5, 3),
        True,
        False,
    )


def test_the_citation_is_of_this_version():
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text(encoding="utf-8"))["version"] == __version__


def test_releases_are_told_apart_by_one_voxel_but_not_by_rounding(tmp_path):
    def summary(values):
        Nifti1Image(values, np.eye(4)).to_filename(tmp_path / "map.nii.gz")
        return record_results.summarise(tmp_path / "map.nii.gz")

    values = np.random.default_rng(0).uniform(1, 2, (26, 30, 16))
    before = summary(values)
    assert record_results.same(before, summary(values.astype(np.float32)))
    values[3, 4, 5] *= 1.01
    assert not record_results.same(before, summary(values))
