import re
import shlex
import shutil
import subprocess
import sys

import nibabel as nib
import numpy as np
import pytest

from kpca_bids.cli.evaluate import main
from kpca_bids.evaluate.phantom.scan import make_phantom
from tests.workflows.app import is_alive, wait_until

PHANTOM = make_phantom((26, 30, 16), shells={1500: 24})
PYTHON = shlex.quote(sys.executable)


def save(phantom, folder):
    path = folder / "dwi.nii"
    nib.save(nib.Nifti1Image(phantom.data, phantom.affine), path)
    np.savetxt(path.with_suffix(".bval"), phantom.bvals[None])
    np.savetxt(path.with_suffix(".bvec"), phantom.bvecs.T)
    return path


@pytest.fixture(scope="module")
def dwi(tmp_path_factory):
    return save(PHANTOM, tmp_path_factory.mktemp("a scan"))


def evaluate(capsys, dwi, *commands):
    status = main([str(dwi), "--nthreads=1", *(f"--command={command}" for command in commands)])
    out, err = capsys.readouterr()
    header, *lines = (re.split(r"\s{2,}", line) for line in out.split("\n\n")[0].splitlines() or [""])
    return status, [dict(zip(header, line, strict=True)) for line in lines], err


def value(cell):
    return float(cell.split()[0])


@pytest.mark.skipif(not shutil.which("dwidenoise"), reason="MRtrix is not on PATH")
def test_real_programs_are_measured_truly_beside_our_default(dwi, tmp_path, capsys):
    commands = (
        "dwidenoise -nthreads 0 {dwi} {out}",
        "mrfilter {dwi} smooth -stdev 2.5 {out}",
        "cp {dwi} {out}",
    )
    status, (ours, mppca, blur, copy), _ = evaluate(capsys, dwi, *commands)
    subprocess.run(["dwidenoise", "-quiet", "-nthreads", "0", dwi, tmp_path / "out.nii"], check=True)
    after, before = (
        np.linalg.norm((image - PHANTOM.truth)[PHANTOM.mask][:, PHANTOM.bvals > 0])
        for image in (nib.load(tmp_path / "out.nii").get_fdata(), PHANTOM.data)
    )
    assert status == 0
    assert value(mppca["error_left"]) == pytest.approx(after / before, abs=0.05)
    assert value(ours["error_left"]) < value(mppca["error_left"])
    assert [value(copy[name]) for name in list(copy)[:4]] == pytest.approx([1] * 4, abs=0.03)
    assert [row["verdict"] for row in (ours, mppca, blur, copy)] == [
        *("helped", "helped", "removed_signal", "little_effect")
    ]
    assert [row["denoiser"] for row in (mppca, blur, copy)] == list(commands)


def test_a_copy_keeps_all_of_a_turned_crossing_and_our_default_most(tmp_path, capsys):
    dwi = save(make_phantom((36, 40, 24), shells={1500: 20}), tmp_path)
    _, (ours, copy), _ = evaluate(capsys, dwi, "cp {dwi} {out}")
    assert value(copy["crossing_kept"]) == 1
    assert 0.5 < value(ours["crossing_kept"]) < 0.9


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("", "lacks {dwi} and {out}"),
        ("cp {dwi}", "lacks {out}"),
        ("cp '{dwi} {out}", "no closing quotation"),
        ("cat {dwi} > {out}", "without a shell"),
        ("cp {dwi} {out} {sigma}", "has {sigma}"),
        ("no-such-denoiser {dwi} {out}", "no-such-denoiser was not found"),
    ],
)
def test_a_command_that_cannot_work_is_refused_before_the_scan_is_read(capsys, command, words):
    status, rows, err = evaluate(capsys, "absent.nii", command)
    assert (status, rows) == (2, [])
    assert words in err


@pytest.mark.parametrize(
    ("code", "words"),
    [
        ("sys.exit(sys.argv[3])", "failed with status 1.\n$HOME; {x} *"),
        ("open(sys.argv[1], 'w')", "ended without writing {out}"),
        ("open(sys.argv[2], 'w')", "wrote an image that cannot be used"),
    ],
)
def test_a_failure_is_named_and_words_reach_the_program_as_typed(dwi, capsys, code, words):
    before = dwi.read_bytes()
    status, rows, err = evaluate(
        capsys, dwi, f"{PYTHON} -c \"import sys; {code}\" {{dwi}} {{out}} '$HOME; {{x}} *'"
    )
    assert (status, len(rows)) == (2, 1)
    assert words in err
    assert dwi.read_bytes() == before


def test_sigterm_ends_what_a_wrapper_script_started(dwi, tmp_path, capsys):
    script, note = tmp_path / "wrapper", tmp_path / "pid"
    script.write_text(f"sleep 600 &\necho $! > '{note}'\nsleep 0.2\nkill -TERM $PPID\nwait\n")
    assert main([str(dwi), "--nthreads=1", f"--command=sh '{script}' {{dwi}} {{out}}"]) == 143
    wait_until(lambda: not is_alive(int(note.read_text())))
