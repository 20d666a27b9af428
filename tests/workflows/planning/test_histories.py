"""Random lives of a small study, held to a model that knows only the bytes of its files.

Set ``KPCA_BIDS_HISTORIES`` to try more of them.
"""

import json
import os
import random
import re
import shutil

import nibabel as nib
import numpy as np
import pytest

from kpca_bids.io.bids import names
from kpca_bids.workflows.cli.group import run_group
from tests.workflows.app import call, group_rows, participant, results
from tests.workflows.datasets import tiny, values

CALLS = 4
OPTIONS = (
    [],
    [],
    ["--denoise-only"],
    ["--denoise-only"],
    ["--denoise-only", "--unring"],
    ["--tensor-fit=wls"],
)


@pytest.fixture(scope="module")
def start(tmp_path_factory):
    """A processed and exported study. sub-01 has two runs that belong together, and sub-02 has one."""
    folder = tmp_path_factory.mktemp("start")
    bids = tiny(folder / "bids", subjects=2, runs=2)
    for path in bids.glob("sub-02/dwi/*run-2*"):
        path.unlink()
    (bids / "sub-01/sub-01_dwi.json").write_text('{"MultipartID": "a"}')
    participant(bids, folder / "out", "--export-bids", folder / "export")
    return folder


def stem_of(name):
    return re.split("_desc-|_model-|_label-|_dwi", name.rpartition("/")[2])[0]


class Study:
    def __init__(self, folder, chance):
        self.folder, self.chance, self.told = folder, chance, []
        self.bids, self.out, self.export = (folder / name for name in ("bids", "out", "export"))
        self.dropped, self.made_from, self.files = {}, {}, {}
        self.note_new_results(stem_of(name) for name in results(self.out))

    def images(self, subject="sub-*"):
        """What each image holds, or held when its content was dropped."""
        paths = sorted(self.bids.glob(f"{subject}/dwi/*.nii.gz"))
        return {path: self.dropped.get(path) or path.read_bytes() for path in paths}

    def stored(self, stem):
        own = {name: content for name, content in results(self.out).items() if stem_of(name) == stem}
        return {name: content for name, content in own.items() if "image_qc" not in name}

    def note_new_results(self, stems):
        for stem in set(stems):
            self.files[stem] = self.stored(stem)
            present = self.images(stem[:6]).items()
            self.made_from[stem] = {path: content for path, content in present if path not in self.dropped}

    def current(self):
        return {
            stem
            for stem, files in self.files.items()
            if files and files == self.stored(stem) and self.made_from[stem].items() <= self.images().items()
        }

    def befall(self):
        """Change the study. One image always stays as it is, since a study of all new images is another."""
        event = self.chance.choice(["drop", "fetch", "rename", "replace", "truncate", "nothing"])
        image = self.chance.choice([path for path in self.images() if "sub-01_run-1_" not in path.name])
        self.told.append(f"{event} {image.name}")
        if event == "truncate":
            self.chance.choice(sorted(self.out.glob("sub-*/dwi/*.nii.gz"))).write_bytes(b"cut short")
        elif event == "fetch":
            while self.dropped:
                path, content = self.dropped.popitem()
                path.unlink()
                path.write_bytes(content)
        elif image in self.dropped:
            return
        elif event == "drop":
            self.dropped[image] = image.read_bytes()
            image.unlink()
            image.symlink_to("absent")
        elif event == "rename":
            for path in list(image.parent.glob(image.name.replace("nii.gz", "*"))):
                path.rename(path.with_name(path.name.replace("_dwi", "5_dwi")))
        elif event == "replace":
            nib.Nifti1Image(values(image) * np.float32(1.1), nib.load(image).affine).to_filename(image)

    def process(self):
        (self.folder / "filter.json").write_text('{"dwi": {"run": 1}}')
        choices = ([], [], ["--bids-filter-file", self.folder / "filter.json"], ["--participant-label=01"])
        options, exports = (
            self.chance.choice(OPTIONS) + self.chance.choice(choices),
            self.chance.random() < 0.7,
        )
        options += ["--export-bids", self.export] * exports
        self.told.append(" ".join(map(str, options)))
        before, was_current = results(self.out), self.current()
        ended = call(self.bids, self.out, "participant", *options)
        assert ended.status == 0 or (self.dropped and ended.status in (1, 2)), ended.text
        assert "FAILED" not in ended.text and "another dataset" not in ended.text, ended.text
        after, announced = results(self.out), ended.text.partition("started")[0]

        computed = set(re.findall(r"^(\S+): done in", ended.text, re.MULTILINE))
        for name in before.keys() - after.keys():
            assert name.rpartition("/")[2] in announced or name.endswith((".json", "image_qc.tsv")), name
            assert "--unring" in " ".join(self.told), "only a changed option may cost a file"
        for stem in {stem_of(name) for name in before.keys() & after.keys() if before[name] != after[name]}:
            assert stem in computed or not self.files.get(stem), stem
        self.note_new_results(computed)
        current = self.current()
        assert computed <= current
        assert all(stem in current or f"{stem}_desc-brain_mask" in announced for stem in was_current)
        self.check_what_is_offered(current, exports)

    def check_what_is_offered(self, current, exports):
        run_group(self.bids, self.out)
        assert {row["run"] for row in group_rows(self.out) if row["status"] == "done"} == current
        for stem in self.files:
            sidecars = [
                content for name, content in self.stored(stem).items() if re.search("/dwi/.*json", name)
            ]
            assert len({json.loads(content)["Fingerprint"] for content in sidecars}) <= 1
        if exports:
            exported = {stem_of(path.name): path for path in self.export.glob("sub-*/dwi/*.nii.gz")}
            assert exported.keys() <= current
            for stem, path in exported.items():
                np.testing.assert_array_equal(values(path), values(names.denoised(self.out, stem)))
            assert {stem for stem in current if stem.startswith("sub-01_run")} <= exported.keys()


@pytest.mark.parametrize("seed", range(int(os.environ.get("KPCA_BIDS_HISTORIES", 2))))
def test_nothing_is_lost_unannounced_and_nothing_stale_is_offered(start, tmp_path, seed):
    study = Study(shutil.copytree(start, tmp_path / "study"), random.Random(seed))
    for _ in range(CALLS):
        study.befall()
        # Nothing can tell that an image was replaced if it is dropped before any call has seen it.
        run_group(study.bids, study.out)
        study.befall()
        try:
            study.process()
        except AssertionError as error:
            error.add_note("\n".join(study.told))
            raise
