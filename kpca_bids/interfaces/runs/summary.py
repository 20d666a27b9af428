"""The evidence for a merged series, which has models of its own but was denoised as its runs."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from kpca_bids.evaluate.verdict import judge
from kpca_bids.interfaces.base import Outputs
from kpca_bids.interfaces.function import by_run, gives
from kpca_bids.interfaces.quality.models import InputModels
from kpca_bids.interfaces.scan import InputScan


@gives("metrics figures warnings")
def measure_merged(
    scan: InputScan, models: InputModels, volumes: Mapping[str, int], **further: Any
) -> Outputs:
    """Measure and draw the motion and the models, and pass on the runs' problems."""
    # Motion is measured anew, and all else that spoils a run spoils the merged models too.
    # The merged tensor cannot show one run's wrong table: it only loses anisotropy.
    warnings = [
        problem.within(f"In {stem}")
        for stem, run in zip(volumes, by_run(further), strict=True)
        for problem in (*judge(run.metrics).problems, *(run.warnings or ()))
        if problem.code != "motion"
    ]
    outline = models.region.mask_figure(scan.data[..., scan.table.bvals.argmin()])
    joins = np.cumsum(list(volumes.values()))[:-1].tolist()
    return models.evidence({}, [outline], joins=joins) | {"warnings": warnings}
