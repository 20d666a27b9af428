"""Slices that lie far from what the other volumes predict of them: dropouts and spikes."""

from .bad import BadSlices, find_bad_slices, slice_stack

__all__ = ["BadSlices", "find_bad_slices", "slice_stack"]
