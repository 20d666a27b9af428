"""Command lines written for MRtrix's dwidenoise, with only the name changed."""

import io
import os
import shlex
import subprocess
import sys

import nibabel as nib
import numpy as np
import pytest

from kpca_bids.cli.denoise import main
from kpca_bids.cli.denoise_arguments import parse_arguments
from kpca_bids.cli.dwidenoise import OPTIONS
from kpca_bids.evaluate.phantom.scan import make_phantom
from tests.io.samples import mrtrix, needs_mrtrix, save, save_table

SCAN = make_phantom((16, 18, 8), shells={1000: 12}, b0_count=1)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save(tmp_path / "dwi.nii", SCAN.data, SCAN.affine)
    save(tmp_path / "mask.nii", SCAN.mask.astype("u1"), SCAN.affine)
    save_table(tmp_path / "dwi", SCAN.bvals, SCAN.bvecs)
    return tmp_path


def run(line):
    assert main(line.split()) == 0


def read(name):
    return nib.load(name).get_fdata()


def test_its_spellings_give_the_result_of_ours_and_say_what_has_no_effect(capsys):
    run("dwi.nii ours.nii --mask mask.nii --noise ours_sigma.nii --patch-size 5 5 3")
    assert not capsys.readouterr().err
    run("-f dwi.nii -ma mask.nii out.nii -no sigma.nii -ext 5,5,3 -nt 0 -q -da Float64 -es exp1 -config A -1")
    np.testing.assert_array_equal(read("out.nii"), read("ours.nii"))
    np.testing.assert_array_equal(read("sigma.nii"), read("ours_sigma.nii"))
    said = [line.split()[2:6] for line in capsys.readouterr().err.splitlines()]
    assert said == [[option, "has", "no", "effect:"] for option in ("-datatype", "-estimator", "-config")]


def test_an_extent_chosen_for_many_volumes_is_advised_against(capsys):
    run("dwi.nii out.nii -extent 7,7,3")
    assert "faster without it" in capsys.readouterr().err


def test_any_dash_will_do_for_any_option():
    args = parse_arguments(shlex.split("a b \u2013force \u2014noi n -method mppca -rician -noise-in s"))
    assert (args.force, str(args.noise), args.method, args.rician) == (True, "n", "mppca", True)
    assert str(args.noise_in) == "s"


@needs_mrtrix
def test_a_prefix_is_ambiguous_exactly_where_dwidenoise_finds_it_so(capsys):
    usage = subprocess.check_output(["dwidenoise", "__print_full_usage__"], text=True).splitlines()
    assert {line.split()[1] for line in usage if line.startswith("OPTION ")} <= set(OPTIONS)
    for prefix in {f"-{option[:length]}" for option in OPTIONS for length in (1, 2)}:
        theirs = subprocess.run(["dwidenoise", prefix], capture_output=True, text=True, check=False).stderr
        with pytest.raises(SystemExit):
            parse_arguments([prefix])
        assert ("could be" in capsys.readouterr().err) == ("several matches" in theirs)


@pytest.mark.parametrize(
    "options", ["-extent 5,5", "-extent 0", "-extent 5 --patch-size 5", "-datatype int8"]
)
def test_senseless_value_is_refused_by_name(capsys, options):
    with pytest.raises(SystemExit, match="2"):
        main(["dwi.nii", "out.nii", *options.split()])
    assert options.split()[0] in capsys.readouterr().err.splitlines()[-1]


def test_mrtrix_variables_are_defaults(monkeypatch):
    monkeypatch.setenv("MRTRIX_NTHREADS", "3")
    monkeypatch.setenv("MRTRIX_QUIET", "yes")
    plain, explicit = parse_arguments(["a", "b"]), parse_arguments(["a", "b", "-nthreads", "2"])
    assert (plain.nthreads, plain.quiet, explicit.nthreads) == (3, True, 2)


@needs_mrtrix
def test_mif_gives_the_result_of_nifti_with_extent_along_mrtrix_axes(folder):
    save_table(folder / "in", SCAN.bvals[:8], SCAN.bvecs[:8])  # the header's table comes first
    mrtrix("mrconvert dwi.nii in.mif.gz -fslgrad dwi.bvec dwi.bval -strides 4,-2,3,1")
    mrtrix("mrconvert in.mif.gz sagittal.nii -export_grad_fsl sagittal.bvec sagittal.bval")
    run("in.mif.gz out.mif -extent 3,7,5")
    run("sagittal.nii plain.mif --patch-size 7 5 3")
    mrtrix("mrcalc out.mif plain.mif -subtract -abs difference.nii")
    assert read("difference.nii").max() < 0.01
    tables = [mrtrix(f"mrinfo {name} -dwgrad").splitlines() for name in ("in.mif.gz", "out.mif", "plain.mif")]
    assert tables[1] == tables[0]
    np.testing.assert_allclose(np.loadtxt(tables[2]), np.loadtxt(tables[0]), atol=1e-3)
    history = mrtrix("mrinfo out.mif -property command_history").splitlines()
    assert [line.split()[0] for line in history] == ["mrconvert", "kpca-denoise"]


@needs_mrtrix
def test_a_table_that_only_lies_beside_a_mif_is_not_embedded(folder):
    mrtrix("mrconvert dwi.nii dwi.mif -strides -1,-2,3,4")
    run("dwi.mif out.mif")
    assert b"dw_scheme" not in (folder / "out.mif").read_bytes()


@needs_mrtrix
@pytest.mark.parametrize("prefix", [{}, {"MRTRIX_TMPFILE_PREFIX": "job7-"}])
def test_stands_in_the_middle_of_an_mrtrix_pipe(folder, prefix):
    (folder / "pipes").mkdir()
    denoise = f"{sys.executable} -c 'from kpca_bids.cli.denoise import main; exit(main())'"
    line = f"mrconvert dwi.nii - -fslgrad dwi.bvec dwi.bval | {denoise} - - | mrconvert - piped.nii"
    subprocess.run(line, shell=True, check=True, env=os.environ | {"MRTRIX_TMPFILE_DIR": "pipes"} | prefix)
    run("dwi.nii plain.nii")
    np.testing.assert_allclose(read("piped.nii"), read("plain.nii"), atol=0.01)
    assert not list((folder / "pipes").iterdir())


@pytest.mark.parametrize(("piped", "status"), [("", 2), ("dwi.nii\n", 0)])
def test_pipe_may_be_empty_or_name_a_file_that_must_be_kept(folder, monkeypatch, piped, status):
    monkeypatch.setattr(sys, "stdin", io.StringIO(piped))
    assert main(["-", "out.nii"]) == status
    assert (folder / "dwi.nii").exists() and (folder / "out.nii").exists() == (status == 0)
