"""What the reports cost.

    python benchmarks/reports.py [--subjects 5000] [--runs 100]

Measures one run of a 102×102×60×21 phantom and writes its page, beside the time to denoise it; then a page
of many such runs; then the group level of a large study. Times are processor seconds on one thread.
"""

import argparse
import json
import shutil
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from threadpoolctl import threadpool_limits

from kpca_bids.denoise import denoise
from kpca_bids.evaluate.phantom.scan import make_phantom
from kpca_bids.interfaces.function import interface
from kpca_bids.interfaces.quality.metrics import measure_run
from kpca_bids.io.bids import names
from kpca_bids.io.bids.qc import write_qc
from kpca_bids.io.bids.stored import figure_folder
from kpca_bids.reports.figure import figures_name
from kpca_bids.reports.subject import write_subject_report
from kpca_bids.words import counted
from kpca_bids.workflows.cli.group import run_group

SECONDS: dict[str, float] = {}


def timed(label: str, work: Callable[[], Any]) -> Any:
    """Print a row of the table. The first work that is timed, denoising, is the peer of the rest."""
    start = time.process_time()
    result = work()
    SECONDS[label] = time.process_time() - start
    size = f"{result.stat().st_size / 1e6:.2f}" if isinstance(result, Path) else ""
    print(
        f"| {label} | {SECONDS[label]:.2f} | {SECONDS[label] / SECONDS['Denoising']:.2f} | {size} |",
        flush=True,
    )
    return result


def measure(folder: Path, shape: tuple[int, int, int], directions: int) -> Any:
    phantom = make_phantom(shape, shells={1000: directions}, b0_count=1, noise="rician")
    denoise(phantom.data[40:56, 40:56, 24:32], phantom.bvals, nthreads=1)  # imports and caches
    result = timed("Denoising", lambda: denoise(phantom.data, phantom.bvals, nthreads=1))
    images = {"dwi": phantom.data, "denoised": result.data, "sigma": result.sigma, "mask": phantom.mask}
    images |= {"fa": phantom.fibre_fractions[..., 0], "wm_mask": phantom.fibre_fractions[..., 0] > 0.3}
    images |= {"md": 0.0007 * phantom.mask}
    images |= {"v1": phantom.fibres[..., 0, :], "peaks": phantom.fibres.reshape(*shape, 9)}
    files = {name: folder / f"{name}.nii.gz" for name in images} | {
        "bval": folder / "bval",
        "bvec": folder / "bvec",
    }
    for name, values in images.items():
        nib.save(nib.Nifti1Image(values.astype(np.float32), phantom.affine), files[name])
    np.savetxt(files["bval"], phantom.bvals[None])
    np.savetxt(files["bvec"], phantom.bvecs.T)
    parameters = result.parameters | {"noise_correlation": result.correlation}
    step = interface(measure_run)(stem="sub-1", parameters=parameters, **files)
    timed(
        "Metrics and figures", lambda: interface(measure_run)(stem="sub-1", **files).run(cwd=folder).outputs
    )
    return timed("The same, with the denoiser's self-measurement", lambda: step.run(cwd=folder).outputs)


def write_page(out: Path, measured: Any, runs: int) -> None:
    figure_folder(out, "1").mkdir(parents=True)
    for run in range(runs):
        write_qc(names.qc(out, f"sub-1_run-{run}"), {"status": "done", **measured.metrics})
        shutil.copyfile(
            measured.figures[0], figure_folder(out, "1") / figures_name(f"sub-1_run-{run}", "run")
        )
    timed(f"A subject's page of {counted(runs, 'run')}", lambda: write_subject_report(out, "1"))


def write_group(folder: Path, metrics: dict[str, Any], subjects: int) -> None:
    sidecar = {"Denoising": {"method": "kpca", "patch_size": [4, 4, 4]}}
    rng = np.random.default_rng(0)
    for subject in range(subjects):
        image = names.derivative(folder / "bids", f"sub-{subject:04}", "dwi.nii.gz")
        image.parent.mkdir(parents=True)
        image.touch()
        row = {
            k: v * (1 + 0.03 * rng.standard_t(5)) if isinstance(v, float) else v for k, v in metrics.items()
        }
        write_qc(names.qc(folder / "group", f"sub-{subject:04}"), {"status": "done", **row})
        names.denoised(folder / "group", f"sub-{subject:04}", ".json").write_text(json.dumps(sidecar))
    timed(f"The group level of {subjects:,} subjects", lambda: run_group(folder / "bids", folder / "group"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--subjects", type=int, default=5000)
    parser.add_argument("--runs", type=int, default=100)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as name, threadpool_limits(1):
        folder = Path(name)
        print("| Work | Seconds | Over denoising | Page (MB) |\n|---|---|---|---|")
        measured = measure(folder, (102, 102, 60), 20)
        write_page(folder / "one", measured, 1)
        write_page(folder / "many", measured, args.runs)
        write_group(folder, measured.metrics, args.subjects)


if __name__ == "__main__":
    main()
