"""What the audit's tests share: how much evidence makes a finding."""

import numpy as np

from kpca_bids.arrays import Array

#: Standard errors. A search tries every volume, slice or place, and real scatter has longer tails than noise.
SIGNIFICANT = 5.0
#: Standard errors, where one thing is tested, or where a second test follows.
LIKELY = 3.0
#: Of the signal. A difference this small is none, even in data without noise, where it would be significant.
EXACT = 0.02
#: The directions that a tensor takes. A shell with fewer is too short to say what is usual for it.
FULL_SHELL = 6
#: The least that a b=0 volume outshines a shell, where there is no other b=0 to compare it with.
BRIGHTER_THAN_SHELL = 1.5
#: A normal scatter's standard deviation over its median absolute deviation.
MAD_TO_SD = 1.4826


def robust_spread(deviations: Array) -> float:
    """The standard deviation, whatever a few outliers do."""
    return MAD_TO_SD * float(np.median(np.abs(deviations))) if deviations.size else 0.0
