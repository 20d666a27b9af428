"""The interfaces that measure a run and check its maps."""
