"""Which images give a run its field."""

import json

import nibabel as nib
import numpy as np
import pytest

from kpca_bids.io.bids.fieldmaps import find_field_sources, session_images
from kpca_bids.io.bids.pairing import assemble_runs

RUN, REVERSE, EPI, OTHER_EPI = "dwi/dir-AP_dwi", "dwi/dir-PA_dwi", "fmap/dir-PA_epi", "fmap/dir-AP_epi"
AP, PA, LR, RL = ({"PhaseEncodingDirection": d, "TotalReadoutTime": 0.04} for d in ("j-", "j", "i", "i-"))
FOR_RUN = {"IntendedFor": "ses-1/dwi/sub-01_ses-1_dir-AP_dwi.nii.gz"}
GIVES, TAKES = {"B0FieldIdentifier": "f"}, {"B0FieldSource": "f"}
UNTIMED = {"TotalReadoutTime": None}


def find(root, images):
    """Write the images, of which the first is the run. A sidecar may also hold a `session` or an `affine`."""
    paths = []
    for name, sidecar in images.items():
        folder, _, tail = name.partition("/")
        session = sidecar.get("session", "ses-1")
        path = root / "sub-01" / session / folder / f"sub-01_{session}_{tail}.nii.gz"
        path.parent.mkdir(parents=True, exist_ok=True)
        nib.save(
            nib.Nifti1Image(np.ones((4, 5, 3, 2), "f4"), np.diag(sidecar.get("affine", [2, 2, 2, 1]))), path
        )
        given = {key: value for key, value in sidecar.items() if value is not None}
        path.with_name(path.name.replace("nii.gz", "json")).write_text(json.dumps(given))
        paths.append(path)
    (run,) = assemble_runs(root, paths[:1])
    return find_field_sources(run, session_images(root, run), 50)


def names(found):
    paths = (one.run.dwi for one in found.pair)
    return [f"{path.parent.name}/{path.name[len('sub-01_ses-1_') : -len('.nii.gz')]}" for path in paths]


@pytest.mark.parametrize(
    ("images", "pair"),
    [
        ({RUN: AP, REVERSE: PA}, [RUN, REVERSE]),
        ({RUN: AP, REVERSE: PA, EPI: PA | FOR_RUN}, [RUN, EPI]),
        ({RUN: AP, EPI: PA | {"IntendedFor": ["bids::sub-01/" + FOR_RUN["IntendedFor"]]}}, [RUN, EPI]),
        ({RUN: AP | TAKES, REVERSE: PA | GIVES, EPI: PA | FOR_RUN}, [RUN, REVERSE]),
        ({RUN: AP | TAKES, EPI: PA | GIVES, OTHER_EPI: AP | GIVES}, [OTHER_EPI, EPI]),
        ({RUN: AP | TAKES | GIVES, EPI: PA | GIVES, OTHER_EPI: AP | GIVES}, [RUN, EPI]),
        ({RUN: AP, EPI: LR | FOR_RUN, OTHER_EPI: RL | FOR_RUN}, [OTHER_EPI, EPI]),
        (
            {RUN: AP | {"B0FieldSource": ["gre", "f"]}, EPI: PA | {"B0FieldIdentifier": ["g", "f"]}},
            [RUN, EPI],
        ),
        ({RUN: AP | TAKES, "dwi/dir-PA_sbref": PA | GIVES}, [RUN, "dwi/dir-PA_sbref"]),
        ({RUN: AP, REVERSE: AP | {"affine": [2, -2, 2, 1]}}, [RUN, REVERSE]),
        (
            {"dwi/dir-AP_run-2_dwi": AP, "dwi/dir-PA_run-1_dwi": PA, "dwi/dir-PA_run-2_dwi": PA},
            ["dwi/dir-AP_run-2_dwi", "dwi/dir-PA_run-2_dwi"],
        ),
    ],
)
def test_the_strongest_link_gives_the_pair(tmp_path, images, pair):
    found = find(tmp_path, images)
    assert (names(found), found.reason, found.warnings) == (pair, "", ())


@pytest.mark.parametrize(
    ("images", "words", "level"),
    [
        ({RUN: AP}, "no image of the opposite", None),
        ({RUN: {}, "dwi/dir-AP_run-2_dwi": {}}, "no image of the opposite", None),
        ({RUN: AP | TAKES, EPI: PA | GIVES | {"session": "ses-2"}}, "no image of the opposite", None),
        ({RUN: AP | GIVES, REVERSE: PA | {"B0FieldIdentifier": "g"}}, "no image of the opposite", None),
        ({RUN: AP, EPI: PA | {"IntendedFor": "func/sub-01_dir-AP_bold.nii.gz"}}, "or IntendedFor", None),
        ({RUN: AP, "fmap/phasediff": FOR_RUN}, "--export-bids", None),
        ({RUN: AP, REVERSE: {"PhaseEncodingAxis": "j"}}, "PA_dwi.nii.gz has no PhaseEncodingDir", "warning"),
        ({RUN: {}, EPI: PA | FOR_RUN}, "AP_dwi.nii.gz has no PhaseEncodingDirection", "warning"),
        ({RUN: AP, REVERSE: {"PhaseEncodingDirection": ["j"]}}, "no PhaseEncodingDirection", "warning"),
        ({RUN: AP, REVERSE: AP}, "not encoded in opposite", "warning"),
        ({RUN: AP, EPI: AP | FOR_RUN}, "not encoded in opposite", "problem"),
        (
            {RUN: AP | {"EchoTime": 0.06}, REVERSE: PA | UNTIMED | {"EchoTime": 0.09}},
            "TotalReadout",
            "warning",
        ),
    ],
)
def test_without_a_pair_the_reason_is_given(tmp_path, images, words, level):
    found = find(tmp_path, images)
    assert not found.pair
    assert words in found.reason
    assert [warning.level for warning in found.warnings] == [level] * bool(level)


@pytest.mark.parametrize(("own", "seconds", "assumed"), [(AP, 0.04, False), (AP | UNTIMED, 0.05, True)])
def test_images_of_one_protocol_need_no_readout_time(tmp_path, own, seconds, assumed):
    found = find(tmp_path, {RUN: own, REVERSE: PA | UNTIMED})
    assert [one.sign * one.readout for one in found.pair] == [-seconds, seconds]
    assert found.readout_assumed == assumed
    assert "TotalReadoutTime" in found.warnings[0]


def test_a_partner_with_the_same_shim_is_preferred_and_another_is_named(tmp_path):
    images = {RUN: AP | {"ShimSetting": [1]}, REVERSE: PA | {"ShimSetting": [2]}}
    assert [warning.code for warning in find(tmp_path, images).warnings] == ["shim-differs"]
    found = find(tmp_path, images | {"dwi/acq-z_dir-PA_dwi": PA | {"ShimSetting": [1]}})
    assert (names(found)[1], found.warnings) == ("dwi/acq-z_dir-PA_dwi", ())


def test_an_ignored_or_unfetched_image_is_not_used(tmp_path):
    (tmp_path / ".bidsignore").write_text("*_epi.nii.gz\n")
    assert not find(tmp_path, {RUN: AP, EPI: PA | FOR_RUN}).pair
    (tmp_path / ".bidsignore").unlink()
    (image,) = tmp_path.rglob("*_epi.nii.gz")
    image.unlink()
    image.symlink_to(tmp_path / "absent")
    assert image.name in find(tmp_path, {RUN: AP}).warnings[0]
