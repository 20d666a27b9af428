import json
import shutil
import subprocess

import nibabel as nib
import numpy as np
import pytest
from bids import BIDSLayout

from kpca_bids.errors import InputError
from kpca_bids.io.bids import names
from kpca_bids.io.bids.export.folder import check_export_dir, export_shared_files
from kpca_bids.io.bids.export.subject import export_subject, is_exported
from kpca_bids.io.bids.qc import write_qc
from tests.io.samples import AFFINE, BVALS, BVECS, describe, save_table, signal

DWI = "sub-01/ses-1/dwi/sub-01_ses-1_"
FIELD_MAP = "sub-01/ses-1/fmap/sub-01_ses-1_dir-PA_epi"
SIDECAR = {"PhaseEncodingDirection": "j", "TotalReadoutTime": 0.04}
STORED = {"Denoising": {"method": "kpca"}, "Fingerprint": "h1"}


def save(path, data):
    image = nib.Nifti1Image(data, AFFINE)
    image.set_qform(AFFINE, 1)
    image.header.set_xyzt_units("mm", "sec")
    path.parent.mkdir(parents=True, exist_ok=True)
    nib.save(image, path)


def contents(root):
    return {
        path.relative_to(root).as_posix(): path.read_bytes() for path in root.rglob("*") if path.is_file()
    }


@pytest.fixture
def study(tmp_path):
    """Run 1 is complex, run 2 is not compressed, run 3 was not denoised, and sub-02 was not selected."""
    raw, out = describe(tmp_path / "raw"), tmp_path / "out"
    images = [f"{DWI}run-1_part-{part}_dwi.nii.gz" for part in ("mag", "phase")]
    images += [f"{DWI}run-2_dwi.nii", f"{DWI}run-3_dwi.nii.gz", f"{DWI}dir-PA_dwi.nii.gz"]
    for name in images:
        save(raw / name, signal(2 if "PA" in name else 8))
    for name in ("sub-01/ses-1/anat/sub-01_ses-1_T1w", "sub-02/anat/sub-02_T1w", FIELD_MAP):
        save(raw / f"{name}.nii.gz", signal()[..., 0])
    save_table(raw / "dwi")
    save_table(raw / f"{DWI}dir-PA_dwi", 0 * BVALS[:2], 0 * BVECS[:2])
    (raw / "dwi.json").write_text(json.dumps(SIDECAR))
    (raw / "part-phase_dwi.json").write_text('{"Units": "rad"}')
    intended = [f"bids::{name}" for name in images[:2]] + [
        name.removeprefix("sub-01/") for name in images[2:]
    ]
    (raw / f"{FIELD_MAP}.json").write_text(json.dumps(SIDECAR | {"IntendedFor": intended}))
    rows = [f"{name.removeprefix('sub-01/ses-1/')}\t{number}\n" for number, name in enumerate(images)]
    (raw / "sub-01/ses-1/sub-01_ses-1_scans.tsv").write_text("".join(["filename\torder\n", *rows]))
    (raw / "participants.tsv").write_text("participant_id\nsub-01\nsub-02\n")
    for stem in ("sub-01_ses-1_run-1", "sub-01_ses-1_run-2"):
        save(names.denoised(out, stem), signal() + 0.5)
        save_table(names.denoised(out, stem, ""))
        names.denoised(out, stem, ".json").write_text(json.dumps(STORED))
        write_qc(names.qc(out, stem), {"status": "done", "fingerprint": "h1"})
    return raw, out, tmp_path / "export"


def export(raw, out, folder, failed=()):
    check_export_dir(raw, out, folder)
    export_shared_files(raw, folder)
    return export_subject(raw, out, folder, "01", failed)


def test_denoised_series_replace_raw_ones_and_every_reference_follows(study):
    raw, _, folder = study
    before = contents(raw)
    assert export(*study) == ["sub-01_ses-1_run-3 has not been denoised."]
    after = contents(folder)
    assert contents(raw) == before
    series = ["run-1_dwi.nii.gz", "run-2_dwi.nii.gz", "dir-PA_dwi.nii.gz"]
    assert {name for name in after if "dwi.nii" in name} == {DWI + name for name in series}
    for name in series[:2]:
        np.testing.assert_array_equal(nib.load(folder / f"{DWI}{name}").get_fdata(), signal() + 0.5)
    for name in (DWI + series[2], f"{FIELD_MAP}.nii.gz", "sub-01/ses-1/anat/sub-01_ses-1_T1w.nii.gz"):
        assert after[name] == before[name]
    assert json.loads(after[f"{DWI}run-1_dwi.json"]) == SIDECAR | STORED
    assert json.loads(after[f"{DWI}dir-PA_dwi.json"]) == SIDECAR
    assert after[f"{DWI}dir-PA_dwi.bval"] == before[f"{DWI}dir-PA_dwi.bval"]
    assert not [name for name in after if "dwi." in name and not name.startswith(DWI)]
    assert json.loads(after[f"{FIELD_MAP}.json"])["IntendedFor"] == [
        f"bids::{DWI}{series[0]}",
        *(f"{DWI}{name}".removeprefix("sub-01/") for name in series[1:]),
    ]
    listed = after["sub-01/ses-1/sub-01_ses-1_scans.tsv"].decode().split()[2::2]
    assert listed == [f"dwi/sub-01_ses-1_{name}" for name in series]


@pytest.mark.skipif(not shutil.which("bids-validator-deno"), reason="bids-validator-deno is not on PATH")
def test_a_short_scan_whose_name_lacks_its_session_is_copied(study):
    raw, _, folder = study
    for path in raw.glob(f"{DWI}dir-PA_dwi.*"):
        path.rename(path.with_name(path.name.replace("ses-1_", "")))
    export(*study)
    name = "sub-01/ses-1/dwi/sub-01_dir-PA_dwi.nii.gz"
    assert (folder / name).read_bytes() == (raw / name).read_bytes()


def test_the_validator_finds_no_error(study):
    export(*study)
    checked = subprocess.run(
        ["bids-validator-deno", "--ignoreWarnings", study[2]], capture_output=True, text=True
    )
    assert checked.returncode == 0, checked.stdout


def test_a_run_that_fails_later_leaves_the_export(study):
    export(*study)
    export(*study, failed=["sub-01_ses-1_run-2"])
    assert not [
        name for name, content in contents(study[2]).items() if "run-2" in name or b"run-2" in content
    ]


@pytest.mark.parametrize("place", [".", "raw", "raw/sub-01/copy", "out", "out/logs", "other"])
def test_a_folder_that_holds_anything_else_is_refused(study, tmp_path, place):
    describe(tmp_path / "other")
    with pytest.raises(InputError, match="a new folder of its own"):
        check_export_dir(*study[:2], tmp_path / place)


def test_the_series_is_repaired_with_its_table_and_its_sidecar(study):
    raw, out, folder = study
    gains, echoes = [1, 1, 1, 1, 2, 2, 2, 2], [0.01 * number for number in range(1, 9)]
    audit = {"Audit": {"VolumesSetAside": [2], "Gains": gains}}
    names.denoised(out, "sub-01_ses-1_run-2", ".json").write_text(json.dumps(STORED | audit))
    (raw / f"{DWI}run-2_dwi.json").write_text(json.dumps({"EchoTime": echoes}))
    export(*study)
    kept, series = [0, 1, 3, 4, 5, 6, 7], folder / f"{DWI}run-2_dwi.nii.gz"
    np.testing.assert_array_equal(nib.load(series).get_fdata(), ((signal() + 0.5) / gains)[..., kept])
    np.testing.assert_array_equal(np.loadtxt(names.beside(series, ".bval")), BVALS[kept])
    np.testing.assert_allclose(np.loadtxt(names.beside(series, ".bvec")).T, BVECS[kept])
    sidecar = json.loads(names.beside(series, ".json").read_text())
    assert (sidecar["SourceVolumes"], sidecar["EchoTime"]) == (kept, [echoes[volume] for volume in kept])
    assert (folder / f"{DWI}run-2_index.txt").read_text().split() == ["1"] * 7

    whole = series.read_bytes()
    series.write_bytes(whole[:100])
    assert not is_exported(*study, "01")
    export(*study)
    assert series.read_bytes() == whole and is_exported(*study, "01")


@pytest.mark.parametrize(
    ("own", "flip", "rows"),
    [
        ({"PhaseEncodingDirection": "j-"}, 1, "0 -1 0 0.04\n0 1 0 0.04\n"),
        ({"TotalReadoutTime": None, "EffectiveEchoSpacing": 0.005}, 1, "0 1 0 0.02\n0 1 0 0.04\n"),
        ({"PhaseEncodingDirection": "i"}, 1, "1 0 0 0.04\n0 1 0 0.04\n"),
        ({"PhaseEncodingDirection": "i"}, -1, "-1 0 0 0.04\n0 1 0 0.04\n"),
        ({"TotalReadoutTime": None}, 1, None),
    ],
)
def test_acqparams_has_the_runs_own_encoding_and_then_the_sessions_others(study, own, flip, rows):
    raw, out, folder = study
    (raw / f"{DWI}run-2_dwi.json").write_text(json.dumps(own))
    image = nib.Nifti1Image(signal(), AFFINE * [flip, 1, 1, 1])
    image.to_filename(names.denoised(out, "sub-01_ses-1_run-2"))
    export(*study)
    path = folder / f"{DWI}run-2_acqparams.txt"
    assert (path.read_text() if path.exists() else None) == rows


@pytest.mark.parametrize("reverse", [f"{DWI}dir-PA_dwi", FIELD_MAP])
def test_qsiprep_plans_distortion_correction_from_a_complex_pair(study, reverse):
    """The reverse-encoded scan has real and imaginary parts, and only second parts hold the links."""
    qsiplan = pytest.importorskip("qsiplan")
    raw, _, folder = study
    for path in [*raw.glob(f"{DWI}dir-PA*"), *raw.glob(f"{FIELD_MAP}*"), *raw.glob(f"{DWI}run-[23]*")]:
        path.unlink()
    front, _, suffix = reverse.rpartition("_")
    for part, scale, links in (("real", 3, {}), ("imag", -4, {"B0FieldIdentifier": "pair"})):
        save(raw / f"{front}_part-{part}_{suffix}.nii.gz", scale * signal(2))
        own = SIDECAR | {"PhaseEncodingDirection": "j-"} | links
        (raw / f"{front}_part-{part}_{suffix}.json").write_text(json.dumps(own))
        save_table(raw / f"{front}_part-{part}_{suffix}", 0 * BVALS[:2], 0 * BVECS[:2])
    links = {"B0FieldIdentifier": "pair", "B0FieldSource": "pair"}
    (raw / f"{DWI}run-1_part-phase_dwi.json").write_text(json.dumps(links))
    export(*study)

    np.testing.assert_allclose(nib.load(folder / f"{reverse}.nii.gz").get_fdata(), 5 * signal(2))
    assert not list(folder.rglob("sub-*part-*"))
    series = sorted(map(str, folder.glob("sub-01/*/dwi/*.nii.gz")))
    grouping = qsiplan.build_dwi_grouping(BIDSLayout(folder, validate=False), {"dwi": series})
    main = str(folder / f"{DWI}run-1_dwi.nii.gz")
    estimation = grouping.estimations[grouping.application[main]]
    assert estimation.method == qsiplan.CorrectionMethod.PEPOLAR
    assert set(estimation.sources) == {main, str(folder / f"{reverse}.nii.gz")}
    assert estimation.provenance == qsiplan.Provenance.CURATED


def test_what_left_the_dataset_leaves_the_export_and_what_is_unavailable_or_the_users_stays(study):
    raw, _, folder = study
    export(*study)
    (folder / f"{DWI}topup.nii.gz").write_text("the user's")
    before = contents(folder)
    anatomy = raw / "sub-01/ses-1/anat/sub-01_ses-1_T1w.nii.gz"
    anatomy.write_text("/annex/objects/MD5E-s1--0.nii.gz")
    for name in (f"{DWI}dir-PA_dwi.nii.gz", f"{DWI}run-2_dwi.nii", f"{FIELD_MAP}.nii.gz"):
        (raw / name).unlink()
        (raw / name).symlink_to("dropped")
    export(*study)
    assert contents(folder) == before

    anatomy.unlink()
    (raw / ".bidsignore").write_text("*dir-PA_dwi*")
    export(*study)
    gone = {name.rpartition("ses-1_")[2] for name in before.keys() - contents(folder).keys()}
    assert gone == {"T1w.nii.gz", *(f"dir-PA_dwi.{end}" for end in ("nii.gz", "json", "bval", "bvec"))}
