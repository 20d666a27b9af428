"""The susceptibility field of a run, and those of a merged series."""

from collections.abc import Sequence
from typing import Any

from nipype import Node

from kpca_bids.interfaces.runs.distortion import EstimateField, JoinFields
from kpca_bids.io.bids.fieldmaps import FieldSources, Source
from kpca_bids.io.bids.runs import Run

from .wiring import given


def init_field_node(
    *, stem: str, distortion: FieldSources, spanned: Sequence[Run], b0_threshold: float, mem_gb: float
) -> Node:
    """Estimate a run's field. Of its pair, the `spanned` runs come denoised, and others as they are."""
    assert distortion.own

    def describe(source: Source) -> dict[str, Any]:
        run, denoised = source.run, [one.dwi for one in spanned]
        files = given(dwi=run.dwi, imag=run.imag, bval=run.bval, bvec=run.bvec)
        return {
            "name": run.dwi.name,
            "axis": source.axis,
            "readout": source.sign * (source.readout or 0),
            **({"number": denoised.index(run.dwi)} if run.dwi in denoised else files),
        }

    interface = EstimateField(
        len(spanned),
        stem=stem,
        own=describe(distortion.own),
        pair=list(map(describe, distortion.pair)),
        readout_assumed=distortion.readout_assumed,
        b0_threshold=b0_threshold,
    )
    return Node(interface, name="field", mem_gb=mem_gb)


def init_fields_node(*, parts: list[str], mem_gb: float) -> Node:
    """Give a merged series the fields of its `parts`."""
    return Node(JoinFields(parts), name="fields", mem_gb=mem_gb)
