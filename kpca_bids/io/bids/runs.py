"""One diffusion run of a BIDS dataset, and the files that make it up."""

import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from kpca_bids.io.bids.names import split_name


@dataclass(frozen=True)
class Run:
    """A run as it was found. `checks.check_run` says whether it can be processed.

    Attributes
    ----------
    subject, session : str
        Labels without their prefix. `session` is None where there is none.
    stem : str
        The file name's entities as written, without ``part``: ``sub-01_acq-hi_run-01``.
    dwi : Path
        The image: its magnitude where there is a `phase`, its real part where there is an `imag`.
    bval, bvec : Path or None
        The nearest that apply, which may be in a parent folder.
    metadata : dict
        The JSON sidecars that apply, merged.
    phase, imag : Path or None
        The other half of complex data. At most one is set.
    phase_units : str or None
        ``Units`` from the phase's sidecar.
    ignore_phase : bool
        Whether to process the magnitude alone.
    problem : str or None
        Why the run must be refused, if its names or sidecars already show it.
    warnings : tuple of str
    """

    subject: str
    session: str | None
    stem: str
    dwi: Path
    bval: Path | None = None
    bvec: Path | None = None
    metadata: dict[str, Any] = field(default_factory=dict, hash=False)
    phase: Path | None = None
    imag: Path | None = None
    phase_units: str | None = None
    ignore_phase: bool = False
    problem: str | None = None
    warnings: tuple[str, ...] = ()

    @property
    def entities(self) -> dict[str, str]:
        return split_name(f"{self.stem}_dwi")[0]

    def differs(self, other: "Run", field: str, tolerance: float) -> bool:
        """Tell whether both sidecars give a number, or a list of them, and the first two are unlike."""
        both = (run.metadata.get(field) for run in (self, other))
        values = [value[0] if isinstance(value, list) and value else value for value in both]
        numbers = [value for value in values if isinstance(value, int | float)]
        return len(numbers) == 2 and not math.isclose(*numbers, rel_tol=tolerance)

    @property
    def sources(self) -> tuple[Path, ...]:
        """The images and the gradient files."""
        return tuple(path for path in (self.dwi, self.phase, self.imag, self.bval, self.bvec) if path)
