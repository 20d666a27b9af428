"""What can be checked of the image without building it."""

import configparser
import os
import shutil
import subprocess
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

ROOT = Path(__file__).resolve().parents[2]


def test_pins_cover_and_satisfy_the_packages_requirements():
    lines = (ROOT / "docker/requirements.txt").read_text().splitlines()[1:]
    pins = {canonicalize_name(name): version for name, version in (line.split("==") for line in lines)}
    setup = configparser.ConfigParser()
    setup.read(ROOT / "setup.cfg")
    for requirement in map(Requirement, setup["options"]["install_requires"].strip().splitlines()):
        pin = pins.get(canonicalize_name(requirement.name))
        assert pin and pin in requirement.specifier, f"run docker/pin: {requirement} is not met"


needs_gcc = pytest.mark.skipif(not (shutil.which("gcc") and shutil.which("ldd")), reason="needs gcc and ldd")


def build(source, output, *options):
    subprocess.run(["gcc", "-xc", "-", "-xnone", "-o", output, *options], input=source, text=True, check=True)


def extract(prefix, source, *libraries):
    """Stand-ins for FSL find their libraries as conda's programs do: by a relative path, through links."""
    for folder in ("bin", "conda-meta"):
        (prefix / folder).mkdir(exist_ok=True)
    for package in ("fsl-flirt-2111.4-h1_3", "fsl-fdt-2604.0-h2_0"):
        (prefix / f"conda-meta/{package}.json").write_text("{}")
    linking = (f"-L{prefix}/lib", "-Wl,--no-as-needed,-rpath,$ORIGIN/../lib", *libraries)
    for program in ("flirt", "dtifit", "bedpostx"):
        build(source, prefix / "bin" / program, *linking)
    extracted = prefix.with_name("extracted")
    subprocess.run(["sh", ROOT / "docker/extract-fsl", prefix, extracted], check=True)
    shutil.rmtree(prefix)
    assert [subprocess.call([extracted / "bin" / program]) for program in ("flirt", "dtifit")] == [42, 42]
    return extracted


@needs_gcc
def test_extracted_programs_run_without_the_rest_of_their_environment(tmp_path):
    prefix = tmp_path / "conda"
    for folder in ("lib", "etc"):
        (prefix / folder).mkdir(parents=True)
    (prefix / "etc/fslversion").write_text("6.0.7.18")
    (prefix / "lib/libunused.so").write_text("unused")
    build("int answer(void) { return 42; }", prefix / "lib/libboth.so.1", "-shared", "-fPIC")
    for name in ("libone.so", "libtwo.so"):
        (prefix / "lib" / name).symlink_to("libboth.so.1")
    extracted = extract(prefix, "int answer(void); int main(void) { return answer(); }", "-lone", "-ltwo")
    assert {path.name for path in extracted.glob("[bl]i[nb]/*")} == {
        *("dtifit", "flirt", "libboth.so.1", "libone.so", "libtwo.so")
    }
    assert (extracted / "etc/fslversion").read_text() == "6.0.7.18"


@needs_gcc
@pytest.mark.skipif("KPCA_BIDS_BLAS" not in os.environ, reason="KPCA_BIDS_BLAS names no conda environment")
def test_conda_forges_blas_and_lapack_are_both_taken_along(tmp_path):
    prefix = shutil.copytree(os.environ["KPCA_BIDS_BLAS"], tmp_path / "conda", symlinks=True)
    # Linked as conda links, against two libraries that become one only in the environment.
    for name, function in {"liblapack.so.3": "dlamch_", "libblas.so.3": "ddot_"}.items():
        build(f"void {function}(void) {{}}", tmp_path / name, "-shared", f"-Wl,-soname,{name}")
    source = """double ddot_(), dlamch_(), a = 6, b = 7;
        int main(void) { int n = 1; return ddot_(&n, &a, &n, &b, &n) + dlamch_("E", 1L); }"""
    extracted = extract(prefix, source, tmp_path / "liblapack.so.3", tmp_path / "libblas.so.3")
    blas, lapack = ((extracted / f"lib/lib{name}.so.3").resolve(strict=True) for name in ("blas", "lapack"))
    assert blas == lapack and blas.parent == extracted / "lib"
    assert (extracted / "etc/fslversion").read_text() == "fsl-flirt-2111.4 fsl-fdt-2604.0\n"


def test_the_launcher_keeps_only_the_mrtrix_variables_that_the_commands_read(tmp_path):
    kept = {f"MRTRIX_{name}": "2" for name in ("NTHREADS", "QUIET", "TMPFILE_PREFIX")}
    kept["MRTRIX_TMPFILE_DIR"] = str(tmp_path)
    script = (ROOT / "docker/launch").read_text().rpartition("exec ")[0] + "env"
    lines = subprocess.check_output(
        ["/bin/sh", "-c", script], env=kept | {"MRTRIX_CONFIGFILE": "x"}, text=True
    )
    assert dict(line.split("=") for line in lines.splitlines() if line.startswith("MRTRIX")) == kept
