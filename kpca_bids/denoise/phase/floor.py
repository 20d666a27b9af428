"""The one rule for a Rician correction that is asked of complex data: leave it out, and say so."""

from kpca_bids.findings import Finding

_NO_FLOOR = Finding(
    "rician-not-needed", "No Rician correction was made: phase correction leaves no noise floor."
)


def rician_options(
    is_complex: bool, rician: bool, noise_method: str | None
) -> tuple[bool, str | None, tuple[Finding, ...]]:
    """Give `rician` and `noise_method` as they apply to a scan, and a warning if they had to change.

    >>> rician_options(True, True, "homomorphic-rician")[:2]
    (False, 'homomorphic')
    """
    if is_complex and (rician or noise_method == "homomorphic-rician"):
        return False, noise_method and noise_method.removesuffix("-rician"), (_NO_FLOOR,)
    return rician, noise_method, ()
