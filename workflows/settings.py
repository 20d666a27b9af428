"""Everything that one call of the app was asked to do."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from kpca_bids.defaults import B0_THRESHOLD

#: Steps may use this share of the memory. The rest is for the app's own process and for the system.
MEMORY_SHARE = 0.9
# These choose runs, places and resources, or reach the fingerprint another way. All others change results.
_INCIDENTAL = (
    *("bids_dir", "out_dir", "level", "participants", "sessions", "filter_file", "validate", "database_dir"),
    *("nprocs", "omp_nthreads", "mem_gb", "work_dir", "plugin_file", "stop_on_first_crash"),
    *("dry_run", "reports_only", "write_graph", "verbosity", "noise_map", "backend", "export_dir"),
    "derivatives",
)


@dataclass(frozen=True)
class Settings:
    """The command line, checked and with absolute paths. ``kpca-bids --help`` explains each field."""

    bids_dir: Path
    out_dir: Path
    level: str = "participant"

    participants: tuple[str, ...] = ()
    sessions: tuple[str, ...] = ()
    filter_file: Path | None = None
    validate: bool = True
    database_dir: Path | None = None
    derivatives: tuple[Path, ...] = ()
    ignore_phase: bool = False
    ignore_fieldmaps: bool = False
    combine_runs: bool = False

    method: str = "kpca"
    noise_method: str | None = None
    noise_map: Path | None = None
    patch_size: tuple[int, int, int] | None = None
    parameter_maps: bool = False
    rician: bool = False
    b0_threshold: float = B0_THRESHOLD
    seed: int = 0

    unring: bool = False
    denoise_only: bool = False
    export_dir: Path | None = None
    backend: str = "auto"
    motion_correction: bool = True
    register_first: bool = False
    tensor_fit: str = "ols"
    compare: bool = False

    nprocs: int = 1
    omp_nthreads: int | None = None
    mem_gb: float = 8.0
    work_dir: Path | None = None
    plugin_file: Path | None = None
    stop_on_first_crash: bool = False

    dry_run: bool = False
    reports_only: bool = False
    write_graph: bool = False
    verbosity: int = 0

    @property
    def uses_groups(self) -> bool:
        """A comparison needs independent repeats, and registering first moves each run its own way."""
        return not (self.compare or self.register_first)

    @property
    def scientific(self) -> dict[str, Any]:
        """The settings on which the results depend."""
        chosen = {name: value for name, value in vars(self).items() if name not in _INCIDENTAL}
        return chosen | {"own_noise_map": self.noise_map is not None}
