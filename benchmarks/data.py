"""Where the tests and the benchmarks find the real scans. ``python -m tools.download_scans`` fills it."""

import os
from pathlib import Path

VARIABLE = "KPCA_BIDS_DATA"
DATA = Path(os.environ.get(VARIABLE) or Path(__file__).resolve().parents[2] / "shared" / "data").resolve()
