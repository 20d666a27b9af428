"""Tell from names, sidecars and headers which runs belong together, and which can form one series."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from itertools import count

from networkx import Graph, connected_components

from kpca_bids.errors import InputError
from kpca_bids.findings import Finding
from kpca_bids.io.bids.encoding import ECHO_TOLERANCE
from kpca_bids.io.bids.names import join_entities, split_name
from kpca_bids.io.bids.runs import Run
from kpca_bids.io.checks import RunCheck
from kpca_bids.io.images import check_same_grid, open_image

_READOUT_TOLERANCE = 0.05  # distortion is proportional to the readout, and reaches about ten voxels
# Another reconstruction shares the run's noise, and another chunk shows another part of the sample.
_NEVER_DIFFERENT = ("sub", "ses", "rec", "chunk")
_NOT_DONE = {"not-combined": "combined with", "not-merged": "merged into one series with"}


@dataclass(frozen=True)
class Grouping:
    """What becomes of a subject's runs.

    Attributes
    ----------
    together : list of tuple of Run
        The runs that go to the denoiser together, which then decides from the data.
    merged : dict
        Each merged series, as a `Run` with no files of its own, and the runs that it consists of.
    notices : dict
        Why a run is not with others that it belongs to.
    """

    together: list[tuple[Run, ...]] = field(default_factory=list)
    merged: dict[Run, tuple[Run, ...]] = field(default_factory=dict)
    notices: dict[Run, list[str]] = field(default_factory=dict)


def group_runs(
    checks: Mapping[Run, RunCheck],
    *,
    combine: bool = False,
    merge: bool = True,
    distorted: Callable[[Run, Run], bool] = lambda one, two: False,
    corrected: Mapping[Run, Sequence[Run]] | None = None,
) -> Grouping:
    """Group the usable runs that share a ``MultipartID`` or, with `combine`, a session.

    `distorted` compares the images of two runs. It is asked only if a sidecar lacks the phase encoding.
    `corrected` lists the runs whose distortion will be corrected, each with the runs that give its field.
    Those form one series with it even without a ``MultipartID``, but are not denoised with it.
    """
    partners = corrected or {}
    grouping, series, distorted = Grouping(), [], cache(distorted)

    def split(runs: Sequence[Run], differ: Callable[[Run, Run], str], code: str) -> list[list[Run]]:
        sets = _partition(runs, differ)
        for own in sets:
            for other in (other for other in sets if other is not own):
                reason = next(filter(None, (differ(one, two) for one in own for two in other)))
                text = f"It was not {_NOT_DONE[code]} {', '.join(run.stem for run in other)}: {reason}."
                for run in own:
                    grouping.notices.setdefault(run, []).append(Finding(code, text))
        return [runs for runs in sets if len(runs) > 1]

    def other_kind(one: Run, two: Run) -> str:
        if checks[one].is_complex != checks[two].is_complex:
            return "only one has a phase"
        return _other_grid(one, two)

    def other_model(one: Run, two: Run) -> str:
        if checks[one].fitted is not None or checks[two].fitted is not None:
            return "one holds planar or spherical encoding, or several echo times"
        if (one in partners) != (two in partners):
            return "the distortion of only one is corrected"
        if reason := _other_contrast(one, two) if one in partners else _other_acquisition(one, two):
            return reason
        stated = all(run.metadata.get("PhaseEncodingDirection") for run in (one, two))
        if not stated and distorted(*sorted((one, two), key=lambda run: run.stem)):
            return "their images differ by more than a motion, as those of opposite phase encodings do"
        return ""

    usable = [run for run, check in checks.items() if check.status == "ok"]
    for family in _partition(
        usable, lambda one, two: _acquisition(one, combine) != _acquisition(two, combine)
    ):
        for runs in split(family, other_kind, "not-combined"):
            grouping.together.append(tuple(runs))
            series += split(runs, other_model, "not-merged") if merge else []
    for runs in _opposed_sets(partners) if merge and not combine else ():
        series += split(runs, lambda *both: _other_grid(*both) or other_model(*both), "not-merged")
    for runs, stem in zip(series, _name(series), strict=True):
        first = runs[0]
        common = {k: v for k, v in first.metadata.items() if all(run.metadata.get(k) == v for run in runs)}
        grouping.merged[Run(first.subject, first.session, stem, first.dwi, metadata=common)] = tuple(runs)
    return grouping


def is_part(run: Run, others: Sequence[Run], *, combine: bool = False) -> bool:
    """Tell a part of a split acquisition, however short, from a reverse-encoded reference."""
    return any(
        other is not run
        and other.subject == run.subject
        and _acquisition(other, combine) == _acquisition(run, combine)
        and not (_other_acquisition(run, other) or _other_grid(run, other))
        for other in others
    )


def _opposed_sets(partners: Mapping[Run, Sequence[Run]]) -> list[list[Run]]:
    """Join the runs that give each other their fields, unless a ``MultipartID`` says where one belongs."""
    free = [run for run in partners if not run.metadata.get("MultipartID")]
    graph = Graph()
    for run in free:
        others = (other for other in partners[run] if other in free)
        graph.add_edges_from(
            (run, one) for one in others if _acquisition(one, True) == _acquisition(run, True)
        )
    return [[run for run in free if run in joined] for joined in connected_components(graph)]


def _acquisition(run: Run, combine: bool) -> object:
    label = combine or run.metadata.get("MultipartID") or run
    return label, [run.entities.get(name) for name in _NEVER_DIFFERENT]


def _partition(runs: Sequence[Run], differ: Callable[[Run, Run], object]) -> list[list[Run]]:
    sets: list[list[Run]] = []
    for run in runs:
        if home := next((some for some in sets if not any(differ(one, run) for one in some)), None):
            home.append(run)
        else:
            sets.append([run])
    return sets


def _other_grid(one: Run, two: Run) -> str:
    try:
        check_same_grid(open_image(one.dwi), open_image(two.dwi))
    except InputError:
        return "they lie on different grids"
    return ""


def _other_acquisition(one: Run, two: Run) -> str:
    # The labels count even against the sidecars, since both runs may inherit one that suits only the first.
    # Those that count directions, such as dir-98 and dir-99, say nothing of the encoding.
    labels = [run.entities.get("dir", "").lower().strip("0123456789") for run in (one, two)]
    fields = ("PhaseEncodingDirection", "PhaseEncodingAxis")
    encodings: list[Sequence[object]] = [
        *([run.metadata.get(name) for run in (one, two)] for name in fields),
        labels,
    ]
    if any(first and second and first != second for first, second in encodings):
        return "their phase encodings differ, and their distortion is not corrected"
    if one.differs(two, "TotalReadoutTime", _READOUT_TOLERANCE):
        return "their readout times differ, and so does their distortion"
    return _other_contrast(one, two)


def _other_contrast(one: Run, two: Run) -> str:
    other_echo = one.entities.get("echo") != two.entities.get("echo")
    if other_echo or any(one.differs(two, name, ECHO_TOLERANCE) for name in ("EchoTime", "InversionTime")):
        return "their echo or inversion times differ, and so does their contrast"
    return ""


def _name(series: list[list[Run]]) -> list[str]:
    """Keep the entities that the runs share. If that name is another's too, mark it acq-combined."""
    shared = [
        {k: v for k, v in runs[0].entities.items() if all(run.entities.get(k) == v for run in runs)}
        for runs in series
    ]
    # From the folders, since a run that this call leaves out may have results too.
    folders = {runs[0].dwi.parent for runs in series}
    taken = Counter(
        {join_entities(split_name(path)[0]) for folder in folders for path in folder.glob("*_dwi.nii*")}
    )
    taken.update(map(join_entities, shared))
    stems = []
    for entities in shared:
        stem = join_entities(entities)
        if taken[stem] > 1:
            levels = {key: entities[key] for key in ("sub", "ses") if key in entities}
            labels = (f"{entities.get('acq', '')}combined{n if n > 1 else ''}" for n in count(1))
            marked = (join_entities(levels | {"acq": ""} | entities | {"acq": label}) for label in labels)
            stem = next(stem for stem in marked if stem not in taken)
            taken[stem] = 1
        stems.append(stem)
    return stems
