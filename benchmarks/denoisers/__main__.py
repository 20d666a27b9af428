"""Compare denoisers on real scans and on the project's phantoms.

    python -m benchmarks.denoisers [PART ...]

Without a part named, it runs `headline` and `water`. The peers are MRtrix's `dwidenoise`, which must be on
PATH, and with `--methods`, `shrinkage`: overlapping local PCA with optimal singular-value shrinkage, given
our noise map. `--peer` adds any other command. Times are those of the whole command over the first row's, and
vary by about a third between runs.

**headline** denoises run 1 of sub-trio, a real scan of 20 directions at b=1000, and compares it with run 2.
The default denoiser's constants were set on this scan, so run `--repeats` on two scans of your own as well.
The runs share their signal and not their noise, so a product with run 2 measures signal alone.

- Error left is 1 for the raw scan, and includes the motion between the runs. For the moving head, each
  weighted volume is shifted by about half a voxel along each axis before denoising, and shifted back exactly
  after it.
- Anisotropy is white matter's angular order 2, and Fine is the part of it that changes from voxel to voxel.
  Fine angular detail is order 4, most of which single fibres give. Match is the correlation of the result's
  order 4 with the true one. White matter is where a smoothed FA is over 0.2; with fainter tissue, the shares
  are lower.
- A turned crossing is a planted change of 0.4 σ in 3×3×3 voxels that leaves the tensor as it was. The other
  planted changes have 1.5 σ and a fibre's pattern: one voxel, a line of four, a block of 2×2×2, a sheet of
  3×3 and a diagonal of three.
- FA shift is that of the denoised scan's white matter from the FA that the runs share, before any correction.

**water** is sub-water, a real bottle of water. Its signal decays as one exponential into a real noise floor,
so the low shells give the truth of the high ones. Denoising alone leaves the floor; `--rician` takes it out.

**tissue** takes a quiet real scan as the truth, plants lesions of 2×2×2 voxels in its white matter, and adds
noise. The SNR is that of the white matter's weighted signal. A lesion's diffusivity is raised by 0.4 µm²/ms
or lowered by 0.25. The scan's own faint noise counts as signal, so every denoiser seems to lose a little more
than it does. A head that moved is aligned first. Both scans were looked at while the constants were chosen.

**grid** has 75 phantoms with 7 to 300 volumes in one to three shells, a b=0 SNR of 3, 15 or 50, white or
correlated noise, and smooth or rough tissue. Some have 1×1×4 mm voxels, or only 12×12×8 of them. The exit
status is 1 if a peer leaves less error than kpca in one of them. **bias** gives the shift of FA and MD in a
phantom's regions; its lesion has few voxels, so those figures are noisy. **fibres** scores CSD's peaks
against the phantom's fibres. **speed** times a phantom of 68 volumes. **scale** measures threads, size and
memory, and needs 8 GB.
"""

import argparse
import sys
from pathlib import Path

from benchmarks.data import DATA

from . import bias, fibres, grid, repeats, scale, tissue, water
from .commands import COMMANDS, Runner

PARTS = ("headline", "water", "tissue", "grid", "bias", "fibres", "speed", "scale")
TRIO = [DATA / f"bids/sub-trio/dwi/sub-trio_run-{run}_dwi.nii.gz" for run in (1, 2)]
QUIET = [DATA / f"bids/sub-{name}/dwi/sub-{name}_dwi.nii.gz" for name in ("prisma", "philips")]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    parser.add_argument(
        "--repeats", nargs=2, type=Path, metavar="DWI", help="two scans of one head, one protocol"
    )
    parser.add_argument(
        "--truth", nargs="+", type=Path, default=[], metavar="DWI", help="quiet scans to add noise to"
    )
    parser.add_argument("--mask", type=Path, help="where to score the repeats; by default our brain mask")
    parser.add_argument("--methods", nargs="+", choices=COMMANDS, default=["dwidenoise", "kpca"])
    parser.add_argument(
        "--peer", nargs=2, action="append", default=[], metavar=("NAME", "COMMAND"),
        help="another denoiser, with {dwi}, {out}, and optionally {sigma} and {threads}",
    )  # fmt: skip
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--cache", type=Path, help="keep the peers' results for the phantoms here")
    args = parser.parse_args()
    if unknown := set(args.parts) - set(PARTS):
        parser.error(f"unknown part: {', '.join(unknown)}")

    commands = {**dict(args.peer), **{name: COMMANDS[name] for name in args.methods}}
    runner = Runner(commands, args.threads, args.cache)
    parts = args.parts or ([] if args.repeats or args.truth else PARTS[:2])
    if {"headline", "water", "tissue"} & set(parts) and not DATA.is_dir():
        parser.error(f"{DATA} lacks the real scans. Get them with: python -m tools.download_scans")
    if "headline" in parts:
        repeats.run(runner, *TRIO, DATA / "trio_mask.nii.gz")
    if "water" in parts:
        water.run(runner, DATA / "bids-more/sub-water/dwi/sub-water_dwi.nii.gz")
    lost = grid.run(runner) if "grid" in parts else 0
    if "bias" in parts:
        bias.run(runner)
    if "fibres" in parts:
        fibres.run(runner)
    if "speed" in parts:
        scale.speed(runner)
    if "scale" in parts:
        scale.scaling()
        scale.memory(args.threads)
    if args.repeats:
        repeats.run(runner, *args.repeats, args.mask)
    for path in args.truth + QUIET * ("tissue" in parts):
        tissue.run(runner, path)
    return int(lost > 0)


if __name__ == "__main__":
    sys.exit(main())
