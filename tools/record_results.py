"""Find out whether this code gives the results that were last recorded, and record the answer.

If it does, it keeps their version, and users who upgrade redo nothing. Run it as the last step of a release.
"""

import gzip
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np

from kpca_bids import __version__
from kpca_bids.io.bids.qc import read_table
from kpca_bids.workflows.planning.results_version import RECORD, code_digest

SUMMARIES = Path(__file__).with_name("results_summaries.json.gz")
# The phantom's options, and the calls that it is given. Together they should reach every step and method.
STUDIES = {
    "--runs 2 --shells 1000:16": ["--compare", "--combine-runs --unring --tensor-fit wls"],
    "--kind mag-phase --shells 1000:16 2500:28": ["", "--method mppca --backend auto"],
    "--snr 6 --shells 1000:8": ["--method kpca-paper --parameter-maps --rician --register-first"],
}
GRID = "--shape 26 30 16 --voxel-size 6"
# Above float32's rounding. A machine that rounds otherwise can only cause a needless rerun, not a stale one.
TOLERANCE = 1e-5
# These name the release or the machine.
INCIDENTAL = {"fingerprint", "settings", "results_version", "backends", "image_hash", "Fingerprint"}
INCIDENTAL |= {"PipelineVersions", "Software"}
QUESTION = "Could the changes alter a result that the phantoms do not reach, as of FLIRT or a repair? "


def run_studies(folder: Path) -> dict[str, object]:
    summaries = {}
    for number, (phantom, calls) in enumerate(STUDIES.items()):
        bids = folder / f"bids{number}"
        run("kpca-phantom", bids, *GRID.split(), *phantom.split())
        for options in calls:
            out = Path(tempfile.mkdtemp(dir=folder))
            run("kpca-bids", bids, out, "participant", "--backend", "builtin", *options.split())
            # A manifest holds hashes, which rounding changes.
            for path in sorted(set(out.glob("sub-*/dwi/*")) - set(out.glob("sub-*/dwi/*image_qc.json"))):
                summaries[f"{phantom} {options}: {path.name}"] = summarise(path)
    return summaries


def run(command: str, *words: object) -> None:
    subprocess.run([Path(sys.executable).with_name(command), *map(str, words)], check=True)


def summarise(path: Path) -> object:
    """An image becomes its norm and a few random projections, which any change of its values moves."""
    if path.name.endswith(".nii.gz"):
        values = np.nan_to_num(nib.load(path).get_fdata()).ravel()
        norm = np.linalg.norm(values)
        probes = np.random.RandomState(0).standard_normal((3, values.size))
        return [norm, *(probes @ values / (norm or 1))]
    if path.suffix == ".json":
        return json.loads(path.read_text(encoding="utf-8"))
    return read_table(path) if path.suffix == ".tsv" else np.loadtxt(path).tolist()


def same(old: object, new: object) -> bool:
    if isinstance(old, dict) and isinstance(new, dict):
        return old.keys() == new.keys() and all(same(old[key], new[key]) for key in old.keys() - INCIDENTAL)
    if isinstance(old, list) and isinstance(new, list):
        return len(old) == len(new) and all(map(same, old, new))
    if isinstance(old, float) and isinstance(new, float):
        return bool(np.isclose(old, new, rtol=TOLERANCE, atol=TOLERANCE))
    return old == new


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        new = run_studies(Path(folder))
    old = json.loads(gzip.decompress(SUMMARIES.read_bytes())) if SUMMARIES.exists() else {}
    differing = [name for name in sorted({*old, *new}) if not same(old.get(name), new.get(name))]
    recorded = json.loads(RECORD.read_text())
    record = recorded | {"version": __version__, "code": code_digest()}
    print(f"{len(differing)} of {len(new)} files differ.", *differing[:5], sep="\n  ")
    if differing or (record["code"] != recorded["code"] and input(QUESTION).strip().lower() != "no"):
        record["results"] = record["code"]
        SUMMARIES.write_bytes(gzip.compress(json.dumps(new).encode(), mtime=0))
    RECORD.write_text(json.dumps(record, indent=2) + "\n")
    print(f"An upgrade will {'keep' if record['results'] == recorded['results'] else 'redo'} stored runs.")


if __name__ == "__main__":
    main()
