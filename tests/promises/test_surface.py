"""What was written against a release keeps working."""

import subprocess
import sys

import pytest

from tests.promises.releases import HERE


@pytest.fixture(scope="module")
def now():
    # In a process of its own, since a command takes over signals and logging.
    return set(subprocess.check_output([sys.executable, HERE / "surface.py"], text=True).splitlines())


@pytest.mark.parametrize("version", ["0.1.0", "0.2.0"])
def test_flags_names_steps_fields_columns_and_codes_are_all_there(now, version):
    assert set((HERE / f"surface-{version}.txt").read_text().splitlines()) - now == set()
