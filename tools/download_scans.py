"""Download the public scans that the tests and benchmarks use, and convert them to BIDS.

It needs the test extras, for dcm2niix and DIPY. What is already there is left alone.
"""

import argparse
import json
import re
import shutil
import subprocess
import sys
import tarfile
import tempfile
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from urllib.parse import quote
from urllib.request import urlopen

import nibabel as nib
import numpy as np
from dipy.segment.mask import median_otsu

from benchmarks.data import DATA, VARIABLE

ENDINGS = (".bval", ".bvec", ".json", ".nii.gz")
PATIENCE = 60  # seconds without an answer


@dataclass(frozen=True)
class Repository:
    """One commit of a repository on a host that serves files and archives as GitHub does."""

    host: str
    name: str
    commit: str

    def copy(self, path: str, target: Path) -> Path:
        target.parent.mkdir(parents=True, exist_ok=True)
        with urlopen(f"{self.host}/{self.name}/raw/{self.commit}/{quote(path)}", timeout=PATIENCE) as answer:
            target.write_bytes(answer.read())
        return target

    def convert(self, series: dict[str, str], out: Path, number: int = 0) -> None:
        """Convert DICOM folders to the stems that name them. `number` picks one of a folder's series."""
        url = f"{self.host}/{self.name}/archive/{self.commit}.tar.gz"
        with tempfile.TemporaryDirectory() as scratch:
            with (
                urlopen(url, timeout=PATIENCE) as answer,
                tarfile.open(fileobj=answer, mode="r|gz") as archive,
            ):
                for count, member in enumerate(archive):
                    folder = "/".join(PurePosixPath(member.name).parts[1:-1])
                    if folder in series and (content := member.isfile() and archive.extractfile(member)):
                        Path(scratch, folder).mkdir(parents=True, exist_ok=True)
                        Path(scratch, folder, f"{count}.dcm").write_bytes(content.read())
            for folder, stem in series.items():
                dicom, program = Path(scratch, folder), Path(sys.executable).with_name("dcm2niix")
                subprocess.run([program, "-z", "i", "-f", "%s", dicom], check=True, stdout=subprocess.DEVNULL)
                (table,) = dicom.glob(f"{number or '*'}.bval")
                for ending in ENDINGS:
                    shutil.move(table.with_suffix(ending), dwi(out, stem, ending))


def dwi(out: Path, stem: str, ending: str) -> Path:
    folder = out / stem.partition("_")[0] / "dwi"
    folder.mkdir(parents=True, exist_ok=True)
    return folder / f"{stem}_dwi{ending}"


def load(stem: Path) -> tuple[nib.Nifti1Image, np.ndarray]:
    """A scan, and its b-values above its b-vectors."""
    table = np.vstack([np.loadtxt(f"{stem}{ending}") for ending in (".bval", ".bvec")])
    return nib.Nifti1Image.from_filename(f"{stem}.nii.gz"), table


def save(out: Path, stem: str, image: nib.Nifti1Image, table: np.ndarray, sidecar: Path) -> None:
    image.to_filename(dwi(out, stem, ".nii.gz"))
    np.savetxt(dwi(out, stem, ".bval"), table[:1], fmt="%g")
    np.savetxt(dwi(out, stem, ".bvec"), table[1:], fmt="%g")
    fields = json.loads(sidecar.read_bytes())
    if len(fields.get("SliceTiming", ())) != image.shape[2]:
        fields.pop("SliceTiming", None)
    dwi(out, stem, ".json").write_text(json.dumps(fields, indent=2))


def trio(source: Repository, out: Path) -> None:
    """The series holds the protocol twice."""
    source.convert({"In/Siemens/B15/2_ep2d_DTI_20_dir_AP": "both"}, out)
    image, table = load(dwi(out, "both", ""))
    half, sidecar = image.shape[3] // 2, dwi(out, "both", ".json")
    for run, own in enumerate((np.s_[..., :half], np.s_[..., half:]), 1):
        save(out / "bids", f"sub-trio_run-{run}", image.slicer[own], table[own], sidecar)
    mask = median_otsu(image.get_fdata()[..., table[0] > 0].mean(-1), median_radius=3, numpass=2)[1]
    nib.Nifti1Image(mask.astype("u1"), image.affine).to_filename(out / "trio_mask.nii.gz")


def prisma(source: Repository, out: Path) -> None:
    for ending in ENDINGS:
        source.copy(f"nii/pitch/pitch{ending}", dwi(out / "bids", "sub-prisma", ending))
    source.copy("nii/pitch/pitch_mean_b0_brain_mask.nii.gz", out / "fsl-dtifit/bet_mask.nii.gz")
    for name in ("FA", "MD", "L1", "L2", "L3", "S0", "V1", "tensor"):
        source.copy(f"nativeDT/fsl/pitch/pitch_{name}.nii.gz", out / f"fsl-dtifit/dti_{name}.nii.gz")


def philips(source: Repository, out: Path) -> None:
    source.convert({"In/Bangalore_2008/dwi_no-phi": "sub-philips"}, out / "bids")


def pair(source: Repository, out: Path) -> None:
    series = {"In/17_DWI_dir80_AP": "sub-pair_dir-AP", "In/10_DWI_dir80_PA": "sub-pair_dir-PA"}
    source.convert(series, out / "bids-more")


def still_object(source: Repository, out: Path) -> None:
    source.convert({"In/XA60/DICOM/24100413/39280000": "sub-object"}, out / "bids-more", number=18)


def dropout(source: Repository, out: Path) -> None:
    source.convert({"In/6_DWI_SagAP": "sub-dropout"}, out / "bids-more")


def water(source: Repository, out: Path) -> None:
    """Its four series with linear encoding are joined, and the nine middle slices kept."""
    parts = ("pt1_11", "pt2_13", "pt3_15", "pt4_17")
    for part in parts:
        for ending in ENDINGS:
            source.copy(f"DATA/water/NII/WATER [DIB2019]_FWF_DIG_LTE_{part}{ending}", out / f"{part}{ending}")
    images, tables = zip(*(load(out / part) for part in parts), strict=True)
    middle = images[0].shape[2] // 2
    slabs = [image.slicer[:, :, middle - 4 : middle + 5] for image in images]
    joined = nib.Nifti1Image(np.concatenate([s.dataobj for s in slabs], 3), slabs[0].affine, slabs[0].header)
    save(out / "bids-more", "sub-water", joined, np.hstack(tables), out / f"{parts[0]}.json")


def flirt(source: Repository, out: Path) -> None:
    """A scan before and after FSL's eddy_correct, and the matrices in its log."""
    session, folder = "tests/data/session-12dir/tractor", out / "fsl-flirt"
    files = {"diffusion/rawdata.nii.gz": "raw.nii.gz", "diffusion/data.nii.gz": "corrected.nii.gz"}
    for path, name in (files | {"fdt/bvals": "raw.bval", "fdt/bvecs": "raw.bvec"}).items():
        source.copy(f"{session}/{path}", folder / name)
    log = source.copy(f"{session}/fdt/data.ecclog", out / "log").read_text()
    (folder / "mats").mkdir()
    for volume, matrix in enumerate(re.findall(r"Final result: *\n((?:.+\n){4})", log)):
        (folder / f"mats/vol{volume:02}.mat").write_text(matrix)


#: For each scan's folder: what makes it, from which repository and commit, and under which licence.
# fmt: off
SCANS = {
    "bids/sub-trio": (trio, "neurolabusc/dcm_qa_stc", "f3e6492", "BSD-2-Clause"),
    "bids/sub-prisma": (prisma, "cookpa/antsDTOrientationTests", "0fc6baa", "BSD-2-Clause"),
    "bids/sub-philips": (philips, "neurolabusc/dcm_qa_philips", "b8cb56e", "BSD-2-Clause"),
    "bids-more/sub-pair": (pair, "neurolabusc/dcm_qa_xa30", "54a9f42", "BSD-2-Clause"),
    "bids-more/sub-object": (still_object, "neurolabusc/dcm_qa_xa60", "230e345", "BSD-2-Clause"),
    "bids-more/sub-dropout": (dropout, "neurolabusc/dcm_qa_sag", "06be62c", "BSD-2-Clause"),
    "bids-more/sub-water": (water, "filip-szczepankiewicz/Szczepankiewicz_DIB_2019", "71032c3",
                            "BSD-3-Clause"),
    "fsl-flirt": (flirt, "jonclayden/tractor", "30d5877", "GPL-2.0"),
}
# fmt: on


def download(scan: str, folder: Path, host: str) -> None:
    """Make one scan in a scratch folder. Its own folder is moved in last, and so is whole if it is there."""
    make, name, commit, licence = SCANS[scan]
    print(f"{scan}: from {name}, under {licence}", flush=True)
    with tempfile.TemporaryDirectory(dir=folder, prefix=".partial-") as scratch:
        make(Repository(host, name, commit), Path(scratch))
        for made in ("trio_mask.nii.gz", "fsl-dtifit", scan):
            if Path(scratch, made).exists() and not (folder / made).exists():
                (folder / made).parent.mkdir(exist_ok=True)
                Path(scratch, made).rename(folder / made)
    dataset = (folder / scan).parent
    if dataset != folder and not (description := dataset / "dataset_description.json").exists():
        description.write_text(json.dumps({"Name": f"Public scans: {dataset.name}", "BIDSVersion": "1.10.0"}))


def main(words: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "folder", nargs="?", type=Path, default=DATA, help=f"by default ${VARIABLE}, or {DATA}"
    )
    parser.add_argument("--only", nargs="+", choices=SCANS, default=list(SCANS))
    parser.add_argument("--host", default="https://github.com", help="a mirror of the repositories")
    args, failed = parser.parse_args(words), False
    args.folder.mkdir(parents=True, exist_ok=True)
    for scan in (scan for scan in args.only if not (args.folder / scan).exists()):
        try:
            download(scan, args.folder, args.host)
        except (OSError, ValueError, EOFError, tarfile.TarError, subprocess.CalledProcessError) as error:
            print(f"{scan} could not be made: {error}. Run the command again to retry.", file=sys.stderr)
            failed = True
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
