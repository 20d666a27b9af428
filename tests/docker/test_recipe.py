"""What can be checked of the image without building it."""

import configparser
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


@pytest.mark.skipif(not (shutil.which("gcc") and shutil.which("ldd")), reason="needs gcc and ldd")
def test_extracted_programs_run_without_the_rest_of_their_environment(tmp_path):
    """The stand-in for FSL finds its library as conda's programs do: by a relative path, through a link."""
    prefix, extracted = tmp_path / "conda", tmp_path / "extracted"
    for folder in ("bin", "lib", "conda-meta"):
        (prefix / folder).mkdir(parents=True)
    (prefix / "conda-meta/fsl-flirt.json").write_text("{}")
    (prefix / "lib/libunused.so").write_text("unused")

    def build(source, output, *options):
        subprocess.run(
            ["gcc", "-xc", "-", "-o", prefix / output, *options], input=source, text=True, check=True
        )

    build("int answer(void) { return 42; }", "lib/libfsl.so.1", "-shared", "-fPIC")
    (prefix / "lib/libfsl.so").symlink_to("libfsl.so.1")
    for program in ("flirt", "dtifit", "bedpostx"):
        linking = (f"-L{prefix}/lib", "-lfsl", "-Wl,-rpath,$ORIGIN/../lib")
        build("int answer(void); int main(void) { return answer(); }", f"bin/{program}", *linking)

    subprocess.run(["sh", ROOT / "docker/extract-fsl", prefix, extracted], check=True)
    shutil.rmtree(prefix)
    assert sorted(path.name for path in extracted.glob("*/*")) == [
        "dtifit",
        "flirt",
        "fsl-flirt.json",
        "libfsl.so",
    ]
    assert [subprocess.call([extracted / "bin" / program]) for program in ("flirt", "dtifit")] == [42, 42]


def test_the_launcher_keeps_only_the_mrtrix_variables_that_the_commands_read(tmp_path):
    kept = {f"MRTRIX_{name}": "2" for name in ("NTHREADS", "QUIET", "TMPFILE_PREFIX")}
    kept["MRTRIX_TMPFILE_DIR"] = str(tmp_path)
    script = (ROOT / "docker/launch").read_text().rpartition("exec ")[0] + "env"
    lines = subprocess.check_output(
        ["/bin/sh", "-c", script], env=kept | {"MRTRIX_CONFIGFILE": "x"}, text=True
    )
    assert dict(line.split("=") for line in lines.splitlines() if line.startswith("MRTRIX")) == kept
