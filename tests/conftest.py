import os

import pytest
from hypothesis import settings

from benchmarks.data import DATA, VARIABLE

os.environ["NIPYPE_NO_ET"] = os.environ["NO_ET"] = "1"

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared_data():
    """The folder of real scans and recorded results, which is not part of the repository."""
    if not DATA.is_dir():
        pytest.skip(f"the real scans are absent: see {VARIABLE} in docs/development.md")
    return DATA


@pytest.fixture(scope="session")
def recorded(shared_data):
    """Find a result of another program that has no public source, and so may be absent."""

    def find(name):
        return shared_data / name if (shared_data / name).exists() else pytest.skip(f"{name} is absent")

    return find
