"""The inputs of a result, and the runs that are computed together."""

from collections.abc import Sequence

from networkx import Graph, connected_components

from kpca_bids.io.bids.results.manifest import Manifest, describe_inputs

from ..steps import rows
from .run_plan import RunPlan


def planned_inputs(plan: RunPlan) -> Manifest:
    """Hash all that a run reads. It goes by content, so a dataset may be copied or mounted elsewhere."""
    others = [*plan.repeats, *(one.run for one in plan.group), *(one.run for one in plan.distortion.pair)]
    raw = [*plan.sources, *(path for run in others for path in run.sources)]
    noise_maps = [one.noise_map for one in plan.group or [plan] if one.noise_map]
    return describe_inputs(plan.settings.bids_dir, raw, [*noise_maps, *plan.masks])


def done_together(plans: Sequence[RunPlan]) -> list[set[str]]:
    """Split runs into the sets that steps span, by their names. A set is computed as a whole."""
    graph = Graph()
    for plan in plans:
        spanned = [run for step in rows(plan.steps) for run in plan.spanned(step)]
        graph.add_edges_from((plan.stem, run.stem) for run in [plan.run, *spanned])
    return list(connected_components(graph))
