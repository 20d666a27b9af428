"""How far denoising shifts FA and MD in white matter, grey matter and a small lesion."""

import itertools

import numpy as np

from kpca_bids.arrays import Array
from kpca_bids.evaluate.phantom.scan import Phantom, Tissue, make_phantom
from kpca_bids.models.tensor import fit_elements, tensor_maps

from .cells import TISSUES
from .commands import Runner, print_header, print_row
from .grid import as_scan

REGIONS = (Tissue.WM, Tissue.GM, Tissue.LESION)
DRAWS = 4


def region_means(data: Array, phantom: Phantom) -> Array:
    """Return (2, regions) mean FA and MD."""
    maps = tensor_maps(
        fit_elements(data[phantom.mask].astype(float), phantom.bvals, phantom.bvecs), phantom.mask
    )
    return np.array(
        [[values[phantom.labels == region].mean() for region in REGIONS] for values in (maps.fa, maps.md)]
    )


def run(runner: Runner) -> None:
    names = [f"{measure} {region.name}" for measure in ("FA", "MD %") for region in REGIONS]
    print_header(
        f"Mean less that of the noise-free scan, over {DRAWS} noise draws", "SNR", "Tissue", "Method", *names
    )
    for snr, tissue in itertools.product((10, 25), TISSUES):
        phantoms = [
            make_phantom((36, 42, 24), snr=snr, texture=TISSUES[tissue], seed=seed) for seed in range(DRAWS)
        ]
        truth = region_means(phantoms[0].truth, phantoms[0])
        for name in ("raw", *runner.commands):
            scans = ((p.data if name == "raw" else runner.denoised(name, as_scan(p)), p) for p in phantoms)
            fa, md = np.mean([region_means(*scan) for scan in scans], axis=0) - truth
            print_row(
                snr,
                tissue,
                name,
                *(f"{value:+.3f}" for value in fa),
                *(f"{value:+.1f}" for value in 100 * md / truth[1]),
            )
    lesion = np.sum(phantoms[0].labels == Tissue.LESION)
    print(f"\nTrue FA: {truth[0].round(2)}. The lesion has {lesion} voxels.")
