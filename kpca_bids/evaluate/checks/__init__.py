"""Three checks of the final maps against the data: the fit, the fibres' continuity, and the noise floor."""
