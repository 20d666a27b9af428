"""The built image, under each condition that Apptainer imposes.

These need root, buildah and the image's name in KPCA_BIDS_IMAGE. The image's files are entered with chroot,
in mount and network namespaces of their own. test_apptainer.py uses Apptainer itself.
"""

import json
import os
import subprocess
from dataclasses import dataclass
from pathlib import Path

import pytest

from tests.docker.host import LEAKS, make_home
from tests.workflows.app import results

IMAGE = os.environ.get("KPCA_BIDS_IMAGE")
pytestmark = pytest.mark.skipif(not IMAGE, reason="set KPCA_BIDS_IMAGE to an image in buildah's storage")

STRANGER = "54321:54321"
# $1 is the image's root and $2 the host's folder. Only /tmp and /mnt/out can be written.
ENTER = """
set -e
root=$1 host=$2 user=$3 folder=$4
shift 4
mount --bind -o ro "$root" "$root"
mount --rbind /dev "$root/dev"
mount -t proc proc "$root/proc"
mount -t tmpfs tmpfs "$root/tmp"
mount --bind -o ro "$host" "$root/mnt"
mount --bind "$host/out" "$root/mnt/out"
mount -o remount,bind,rw "$root/mnt/out"
exec chroot --userspec="$user" "$root" /usr/bin/env --ignore-environment --chdir="$folder" "$@"
"""


def buildah(*arguments):
    return subprocess.check_output(["buildah", *arguments], text=True).strip()


@dataclass
class Container:
    name: str
    root: str
    host: Path
    config: dict

    def run(self, *command, user=STRANGER, environment=(), folder="/"):
        variables = [*self.config["Env"], *(f"{name}={value}" for name, value in dict(environment).items())]
        enter = ["unshare", "--mount", "--net", "sh", "-c", ENTER, "enter", self.root, self.host]
        ended = subprocess.run(
            [*enter, user, folder, *variables, *command], capture_output=True, text=True, check=False
        )
        assert ended.returncode == 0, ended.stdout + ended.stderr
        return ended

    def app(self, out, **conditions):
        """Run the entry point, and return the results and whatever was printed to standard error."""
        ended = self.run(
            *self.config["Entrypoint"], "/mnt/out/bids é", f"/mnt/out/{out}", "participant", **conditions
        )
        assert "1 done" in ended.stdout and (self.host / "out" / out / "sub-01.html").exists()
        return results(self.host / "out" / out), ended.stderr


@pytest.fixture(scope="module")
def container(tmp_path_factory):
    host = tmp_path_factory.mktemp("host")
    (host / "out").mkdir()
    make_home(host / "home")
    host.chmod(0o755)
    (host / "out").chmod(0o777)
    name = buildah("from", "--pull-never", IMAGE)
    try:
        config = json.loads(buildah("inspect", "--type=image", IMAGE))["OCIv1"]["config"]
        container = Container(name, buildah("mount", name), host, config)
        container.run("kpca-phantom", "/mnt/out/bids é", "--shape", "20", "22", "12", "--shells", "1000:15")
        yield container
    finally:
        buildah("rm", name)


@pytest.fixture(scope="module")
def as_root(container):
    return container.app("root", user="0:0", environment={"HOME": "/root"})


@pytest.mark.parametrize(
    ("name", "conditions"),
    [
        ("unknown-user-clean-environment", {}),
        ("read-only-home", {"environment": {"HOME": "/mnt/home"}}),
        ("host-environment", {"environment": LEAKS}),
        ("working-folder-with-code", {"folder": "/mnt/home"}),
    ],
)
def test_results_are_the_same_without_network_on_a_read_only_root(container, as_root, name, conditions):
    files, complaints = container.app(name, **conditions)
    assert files == as_root[0] and len(files) > 20
    assert "atplotlib" not in complaints and "Warning" not in complaints


def test_the_conditions_really_hold(container):
    def ask(question):
        return container.run("sh", "-c", question).stdout.split()

    assert ask("id -u; getent passwd 54321 || echo unknown") == ["54321", "unknown"]
    assert ask("touch /a /opt/a /mnt/home/a 2>&1 | grep -c Read-only") == ["3"]
    assert ask("tail -n +2 /proc/net/route") == []


def test_demo_runs_as_docker_would_run_it(container):
    run = ["run", f"--volume={container.host / 'out'}:/mnt", container.name]
    buildah(*run, "kpca-phantom", "/mnt/demo")
    printed = buildah(*run, *container.config["Entrypoint"], "/mnt/demo", "/mnt/demo-out", "participant")
    assert "1 done" in printed and printed.endswith("Report: /mnt/demo-out/sub-01.html")


def test_slurm_scripts_name_the_image_they_were_written_in(container):
    environment = {"APPTAINER_CONTAINER": "/images/kpca-bids.sif"}
    container.run("kpca-slurm", "/mnt/out/bids é", "/mnt/out/jobs", environment=environment)
    (script,) = container.host.glob("out/jobs/logs/slurm/*/array-1.sbatch")
    assert "/images/kpca-bids.sif" in script.read_text()


def test_image_is_small_and_its_mrtrix_is_whole(container):
    assert int(subprocess.check_output(["du", "--summarize", "--bytes", container.root]).split()[0]) < 1.5e9
    libraries = container.run("sh", "-c", "ldd /usr/lib/mrtrix3/bin/* 2>&1; true").stdout
    assert "libmrtrix.so" in libraries and "not found" not in libraries
