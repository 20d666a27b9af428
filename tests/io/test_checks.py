import numpy as np
import pytest

from kpca_bids.errors import InputError
from kpca_bids.io.bids.find import find_runs
from kpca_bids.io.bids.folders import check_output_dir
from kpca_bids.io.checks import check_run
from tests.io.samples import BVALS, BVECS, add_run, signal


def check_only_run(root, **keywords):
    (run,) = find_runs(root)
    return check_run(run, **keywords)


@pytest.mark.parametrize("volumes", [slice(7), slice(1, None)], ids=["seven volumes", "no b=0"])
def test_the_smallest_series_pass(tmp_path, volumes):
    add_run(tmp_path, "sub-01", None, BVALS[volumes], BVECS[volumes])
    check = check_only_run(tmp_path)
    assert (check.status, check.shape, check.warnings) == ("ok", (6, 5, 4, 7), ())
    np.testing.assert_array_equal(check.table.bvals, BVALS[volumes])


@pytest.mark.parametrize(
    ("scan", "reason"),
    [
        ({"data": signal()[..., 0], "table": False}, "single 3-D volume, such as a trace or ADC image"),
        ({"data": signal(6), "table": False}, "only 6 volumes, like a reverse-encoded reference"),
        ({"data": signal(6)}, "only 6 volumes"),
        ({"bvals": np.full(8, 5)}, "only b=0 volumes"),
        ({"bvals": [0, 0, 0, 0, 0, 1000, 1000, 1000]}, "only 3 diffusion-weighted volumes"),
    ],
)
def test_what_is_not_a_diffusion_series_is_skipped(tmp_path, scan, reason):
    add_run(tmp_path, "sub-01", **scan)
    check = check_only_run(tmp_path)
    assert check.status == "skipped" and check.cause.startswith("sub-01_dwi.nii.gz") and reason in check.cause


@pytest.mark.parametrize("bvals", [BVALS, [0, 10, 20, 30, 50, 100, 400, 800]], ids=["spherical", "IVIM"])
def test_a_series_without_directions_passes(tmp_path, bvals):
    add_run(tmp_path, "sub-01", None, bvals, 0 * BVECS)
    assert check_only_run(tmp_path).status == "ok"


def test_missing_table_is_refused_with_the_count(tmp_path):
    add_run(tmp_path, "sub-01").with_name("sub-01_dwi.bvec").unlink()
    check = check_only_run(tmp_path)
    assert check.status == "refused"
    assert check.cause.endswith(
        "has 8 volumes but its gradient table is missing. Add sub-01_dwi.bvec beside it."
    )


@pytest.mark.parametrize("extension", ["nii.gz", "bval", "json"])
def test_content_not_fetched_is_refused_and_not_passed_over(tmp_path, extension):
    link = add_run(tmp_path, "sub-01").with_name(f"sub-01_dwi.{extension}")
    link.unlink(missing_ok=True)
    link.symlink_to("../../.git/annex/objects/absent")
    check = check_only_run(tmp_path)
    assert check.status == "refused" and check.cause.startswith(f"{link} is a broken link")


def test_a_phase_doubles_the_memory_and_must_share_the_grid(tmp_path):
    add_run(tmp_path, "sub-01_part-mag")
    allowed = 1.5 * signal().nbytes / 2**30
    assert check_only_run(tmp_path, mem_gb=allowed).status == "ok"
    add_run(tmp_path, "sub-01_part-phase", signal() % 6)
    assert check_only_run(tmp_path).is_complex
    assert "Raise --mem-gb" in check_only_run(tmp_path, mem_gb=allowed).cause
    add_run(tmp_path, "sub-01_part-phase", signal(shape=(6, 5, 3)))
    assert "is on another grid" in check_only_run(tmp_path).cause


def test_phase_units_are_judged_on_the_whole_series(tmp_path):
    add_run(tmp_path, "sub-01_part-mag")
    add_run(tmp_path, "sub-01_part-phase", signal() % 6 * np.linspace(0, 1, 8))
    assert check_only_run(tmp_path).status == "ok"
    add_run(tmp_path, "sub-01_part-phase", signal())
    assert "the units of a phase from 100 to 199 cannot be told" in check_only_run(tmp_path).cause


def test_output_may_be_under_derivatives_but_not_among_raw_data(tmp_path):
    root = tmp_path / "bids"
    add_run(root, "sub-01")
    (tmp_path / "link").symlink_to(root)
    check_output_dir(root, root / "derivatives" / "kpca-bids")
    for same in (root, root / "sub-01" / "..", tmp_path / "link"):
        with pytest.raises(InputError, match="is the input folder"):
            check_output_dir(root, same)
    with pytest.raises(InputError, match="inside a subject's raw data"):
        check_output_dir(root, root / "sub-01" / "out")
