"""The command line of ``kpca-bids``."""

import argparse
import os
import re
from collections.abc import Sequence
from pathlib import Path

from kpca_bids.cli.options import Add, add_denoiser_options, at_least, new_parser, three_sizes
from kpca_bids.errors import InputError
from kpca_bids.resources import available_cpus, available_memory_gb

from ..settings import MEMORY_SHARE, Settings


def parse_settings(argv: Sequence[str] | None = None) -> Settings:
    """Read a command line. Options that are not given keep the defaults of `Settings`."""
    given = vars(_parser().parse_args(argv))
    given.pop("notrack", None)
    ignored = given.pop("ignore", ())
    given |= {"ignore_phase": "phase" in ignored, "ignore_fieldmaps": "fieldmaps" in ignored}
    for name, prefix in (("participants", "sub-"), ("sessions", "ses-")):
        given[name] = tuple(dict.fromkeys(label.removeprefix(prefix) for label in given.get(name, ())))
    given["derivatives"] = tuple(given.get("derivatives", ()))
    if "patch_size" in given:
        given["patch_size"] = three_sizes(given["patch_size"])
    given.setdefault("nprocs", available_cpus())
    given.setdefault("mem_gb", MEMORY_SHARE * available_memory_gb())
    settings = Settings(**given)
    _refuse_contradictions(settings)
    return settings


def _parser() -> argparse.ArgumentParser:
    parser = new_parser(
        "kpca-bids",
        "Denoise the diffusion MRI of a BIDS dataset with kernel PCA, correct it for motion, fit tensors and "
        "fibre orientations, and report on the result.",
        epilog="Exit status: 0 done, 1 a run failed, 2 the call or its input was refused.",
        argument_default=argparse.SUPPRESS,
    )
    parser.add_argument("bids_dir", type=_path, help="the BIDS dataset, which is only read")
    parser.add_argument("out_dir", type=_path, help="where derivatives and reports go")
    parser.add_argument("level", choices=("participant", "group"), help="process runs, or summarise them")
    for title, fill in (
        ("choosing runs", _add_selection),
        ("denoising", _add_denoising),
        ("after denoising", _add_models),
        ("resources", _add_resources),
        ("running", _add_running),
    ):
        fill(parser.add_argument_group(title).add_argument)
    return parser


# One option a statement reads better as a table than the formatter's one argument a line.
# fmt: off
def _add_selection(add: Add) -> None:
    add("--participant-label", "--participant_label", dest="participants", nargs="+", action="extend",
        metavar="LABEL", help="subjects, as 01 or sub-01 (default: all)")
    add("--session-label", "--session_label", dest="sessions", nargs="+", action="extend",
        metavar="LABEL", help="sessions, as pre or ses-pre (default: all)")
    add("--bids-filter-file", dest="filter_file", type=_path, metavar="FILE",
        help='JSON that narrows the runs, such as {"dwi": {"acquisition": "b1000"}}')
    add("--skip-bids-validation", "--skip_bids_validator", dest="validate", action="store_false",
        help="also take datasets and file names that are not valid BIDS")
    add("--bids-database-dir", dest="database_dir", type=_path, metavar="DIR",
        help="PyBIDS index to use; it is made if absent")
    add("-d", "--derivatives", type=_named_path, nargs="+", action="extend", metavar="[NAME=]DIR",
        help="folders with your own brain masks, as sub-X/[ses-Y/]dwi/<run>_desc-brain_mask.nii.gz")
    add("--ignore", nargs="+", action="extend", choices=("phase", "fieldmaps"),
        help="phase: use the magnitude alone, even where there is a phase; "
        "fieldmaps: do not correct susceptibility distortion")
    add("--combine-runs", action="store_true",
        help="treat a session's runs on one grid as one acquisition, as if they shared a MultipartID: "
        "denoise them together where that helps, and also fit one set of models to them")


def _add_denoising(add: Add) -> None:
    add_denoiser_options(add)
    add("--noise-in", dest="noise_map", type=_path, metavar="PATH",
        help="your own map of the noise's standard deviation: an image, for one run, or a folder "
        "with sub-X/[ses-Y/]dwi/<run>_model-noise_param-sigma_dwimap.nii.gz for each")
    add("--parameter-maps", action="store_true",
        help="with kpca-paper, also write the chosen kernel width and rank")


def _add_models(add: Add) -> None:
    add("--unring", action="store_true", help="remove Gibbs ringing from the denoised series")
    add("--denoise-only", action="store_true", help="stop after denoising and its report")
    add("--export-bids", dest="export_dir", type=_path, metavar="DIR",
        help="also write a copy of the raw dataset in which the diffusion series are denoised, "
        "for QSIPrep or eddy")
    add("--backend", choices=("auto", "external", "builtin"),
        help="external is FSL and MRtrix; builtin needs neither; auto, the default, takes dtifit if it is "
        "on PATH, and the faster built-in code for motion correction and CSD")
    add("--no-motion-correction", dest="motion_correction", action="store_false",
        help="leave out motion and eddy-current correction")
    add("--register-first", action="store_true", help="correct motion before denoising, as the paper does")
    add("--tensor-fit", choices=("ols", "wls"),
        help=f"ordinary or weighted least squares (default: {Settings.tensor_fit})")
    add("--compare", action="store_true",
        help="evaluate raw, MP-PCA and the chosen method side by side, against repeated runs if any")


def _add_resources(add: Add) -> None:
    add("--nprocs", "--n_cpus", "--n-cpus", "--nthreads", type=at_least(1), metavar="N",
        help="cores in all (default: what affinity, cgroup and SLURM allow)")
    add("--omp-nthreads", type=at_least(1), metavar="N",
        help="cores for one step (default: the cores shared among the runs)")
    add("--mem-gb", "--mem_gb", type=at_least(0.5, float), metavar="GB",
        help="memory in all (default: nine tenths of what the machine, cgroup and SLURM allow)")
    add("-w", "--work-dir", type=_path, metavar="DIR",
        help="keep intermediate files here (default: OUT_DIR/.work, removed after success)")
    add("--use-plugin", dest="plugin_file", type=_path, metavar="FILE",
        help="YAML or JSON that names a Nipype engine: plugin, plugin_args")


def _add_running(add: Add) -> None:
    add("--dry-run", action="store_true", help="check every run, print problems and the plan, and stop")
    add("--reports-only", action="store_true", help="rebuild subject reports from the derivatives")
    add("--write-graph", action="store_true", help="draw each subject's workflow in OUT_DIR/logs")
    add("--stop-on-first-crash", action="store_true", help="stop everything when one run fails")
    add("--notrack", action="store_true", help="accepted and ignored: the app never uses the network")
    add("-v", "--verbose", dest="verbosity", action="count",
        help="show each step's time; twice, Nipype's messages too")
# fmt: on


def _path(text: str) -> Path:
    if not text:
        raise argparse.ArgumentTypeError("the path is empty")
    return Path(os.path.realpath(Path(text).expanduser()))


def _named_path(text: str) -> Path:
    """Read a path that may follow a name and ``=``, as in the NiPreps apps. The name has no effect."""
    return _path(text if os.path.exists(text) else re.sub(r"^[\w-]+=", "", text))  # noqa: PTH110


def _refuse_contradictions(settings: Settings) -> None:
    contradictions = {
        "--noise-in and --noise-method both choose the noise map. Give one of them.": (
            settings.noise_map and settings.noise_method
        ),
        "--parameter-maps needs --method kpca-paper: no other method chooses a width and rank a voxel.": (
            settings.parameter_maps and settings.method != "kpca-paper"
        ),
        "--register-first resamples the series, which rules out --denoise-only and --export-bids.": (
            settings.register_first and (settings.denoise_only or settings.export_dir)
        ),
        "--register-first needs motion correction. Drop it, or drop --no-motion-correction.": (
            settings.register_first and not settings.motion_correction
        ),
    }
    for mode, chosen in {"--register-first": settings.register_first, "--compare": settings.compare}.items():
        contradictions |= {
            f"{mode} takes each run alone. Drop it, or drop --combine-runs.": chosen
            and settings.combine_runs,
            f"{mode} follows the paper, which does not unring. Drop it, or drop --unring.": (
                chosen and settings.unring
            ),
        }
    for message, applies in contradictions.items():
        if applies:
            raise InputError(message)
