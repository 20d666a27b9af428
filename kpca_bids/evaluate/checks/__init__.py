"""Checks of the final maps: their plausibility, the fit, the fibres' continuity, and the noise floor."""
