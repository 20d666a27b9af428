"""The step table: what the steps of a run are, what each needs, and what it writes.

Planning, wiring, storing, resuming, the console, the sidecars and the sizing of cluster jobs all read it.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

from kpca_bids.io.checks import RunCheck
from kpca_bids.io.gradients import GradientTable
from kpca_bids.models.requirements import csd_skip_reason, motion_skip_reason, tensor_skip_reason

from . import files
from .files import File
from .settings import Settings


@dataclass(frozen=True)
class Backends:
    """The external programs that can do a step, and whether ``--backend auto`` takes them."""

    suite: str
    programs: tuple[str, ...]
    automatic: bool = True


@dataclass(frozen=True)
class Span:
    """How a step reaches into other runs. It sees there what the rows above it gave.

    Attributes
    ----------
    runs
        The attribute of a run's plan that lists them.
    takes, may_take
        What its node takes from each, as ``dwi_0``, ``dwi_1``. The latter need not be there.
    builder
        If the run itself is among them: one node that all share in place of the row's. It gives each its
        outputs, numbered alike.
    """

    runs: str
    takes: str
    may_take: str = ""
    builder: str = ""


@dataclass(frozen=True)
class Case:
    """What decides a series' steps: the call, its headers, whether it has a field, and the steps so far."""

    settings: Settings
    check: RunCheck
    table: GradientTable
    has_field: bool
    steps: list[str]

    @property
    def fitting(self) -> bool:
        return not self.settings.denoise_only

    @property
    def has_unfitted(self) -> bool:
        return self.check.fitted is not None

    @property
    def fitted(self) -> tuple[GradientTable, tuple[int, ...]]:
        """The table of the volumes that the models get, and the scan's shape."""
        return self.table.take(
            slice(None) if self.check.fitted is None else self.check.fitted
        ), self.check.shape


@dataclass(frozen=True)
class Step:
    """One row of the table.

    Attributes
    ----------
    name, title
        For programs, and for users.
    builder
        ``module:function`` in ``interfaces/``, or a public builder of a workflow. Parameters that the row
        does not connect are filled by name, from `dwi.base.step_options`.
    needs, may_use
        Its inputs, separated by spaces. ``mask`` is the latest output of that name, ``check.bvec`` is one
        step's output, and ``raw=denoise.noisy`` is one that the input calls otherwise.
        Of two for one input, the second counts where it exists.
        An output may have the name of an earlier one only if it replaces that as one of the step's inputs.
    spans
        The other runs that it needs, where the plan lists any.
    writes
        Its derivatives, unless a later step writes the same.
        Outputs named ``warnings``, ``metrics`` and ``figures`` are stored without mention.
    sections
        Keys that it adds to its own and later steps' sidecars, and the output that fills each.
    methods
        Its sentence in the report's methods text. One that depends on results is in ``reports/methods.py``.
    is_model
        A model is a dead end: the sidecars of later steps do not repeat its sections.
    series
        Whether it is for a ``run``, for the ``merged`` series of several, or for both.
    wanted, obstacle
        Whether the call asks for it, and why this scan cannot have it.
    copies
        Its peak memory beyond a worker's own, as a multiple of the float32 data.
    microseconds
        Its time on one core for each voxel, as a + b·M + c·M² for M volumes.
    """

    name: str
    builder: str
    needs: str
    may_use: str = ""
    spans: Span | None = None
    title: str = ""
    writes: tuple[File, ...] = ()
    sections: Mapping[str, str] = field(default_factory=dict)
    methods: str = ""
    is_model: bool = False
    series: tuple[str, ...] = ("run",)
    wanted: Callable[[Case], bool] = lambda case: True
    obstacle: Callable[[Case], str | None] = lambda case: None
    backends: Backends | None = None
    copies: float = 1.5
    microseconds: tuple[float, float, float] = (0, 0.1, 0)


_BOTH = ("run", "merged")
_UNFITTED = "its arms are fitted to all volumes, and some of these suit no fit"


# fmt: off
_TABLE = (
    Step("check", "audit:audit_scan", title="audit the volumes",
         needs="dwi bval bvec", may_use="phase imag",
         sections={"Audit": "audit"}, copies=1.2,
         methods="Each volume was checked against its row of the gradient table; blank, noise-only and "
                 "computed volumes and those with motion between their slices were set aside, and gain "
                 "steps and drift were divided out, where any were found."),
    Step("phase", "phase:remove_phase", title="remove the phase",
         needs="dwi", may_use="phase imag",
         sections={"PhaseCorrection": "parameters"},
         methods="Each slice's background phase was estimated by low-pass filtering and removed, and the "
                 "real part kept.",
         wanted=lambda case: case.check.is_complex, copies=3.5, microseconds=(0, 1, 0)),
    Step("slices", "audit:mend_slices", title="replace bad slices",
         needs="dwi bval bvec audit", sections={"Audit": "audit"},
         methods="Slices that lay far from their linear prediction by the other volumes, with limits taken "
                 "from the scan's own scatter, were replaced by that prediction before denoising.",
         copies=1.3),
    Step("denoise", "init_denoise_wf", title="denoise",
         needs="dwi bval bvec", may_use="poses",
         spans=Span("group", "dwi bval bvec", may_take="poses", builder="runs.joint:denoise_together"),
         sections={"Denoising": "parameters"}, copies=1.3),
    Step("unring", "series:remove_ringing", title="remove ringing",
         needs="dwi", may_use="audit", sections={"Unringing": "metadata"},
         methods="Gibbs ringing was removed by local subvoxel shifts (Kellner et al., 2016).",
         wanted=lambda case: case.settings.unring, copies=1.2, microseconds=(0, 0.8, 0)),
    Step("restore", "audit:restore_series", title="store the denoised series",
         needs="dwi audit", may_use="set_aside acquired_slices",
         writes=files.DENOISED + files.NOISE + files.BAD_SLICES, copies=2.1, microseconds=(0, 0, 0)),
    Step("field", "runs.distortion:map_field", title="estimate the distortion",
         needs="dwi bval bvec", spans=Span("opposed", "dwi bval bvec"),
         writes=files.FIELD, sections={"DistortionCorrection": "metadata"},
         wanted=lambda case: case.has_field, microseconds=(20, 0.1, 0)),
    Step("merge", "runs.merge:merge_runs", title="merge the runs",
         needs="", spans=Span("parts", "dwi bval bvec sigma audit",
                              may_take="distortion field.metrics field.metadata field.warnings"),
         sections={"Merging": "metadata", "DistortionCorrection": "field_metadata"}, series=("merged",),
         methods="The denoised runs were matched in gain and joined into one series.", copies=2.2),
    # The head may lie elsewhere in the other runs of a merged series, until motion is corrected.
    Step("mask", "mask:outline_brain", title="outline the brain",
         needs="dwi bval bvec", may_use="dwi=first_dwi bval=first_bval bvec=first_bvec",
         writes=files.MASK, series=_BOTH, copies=1.3,
         methods="Unless a mask was given, the brain was outlined by thresholding the geometric mean of the "
                 "b=0 and the weighted images against the brain nearby, and by morphological operations."),
    Step("motion", "init_motion_wf", title="correct motion",
         needs="dwi bval bvec mask", may_use="distortion",
         writes=files.PREPROC + files.MASK, sections={"MotionCorrection": "metadata"}, series=_BOTH,
         wanted=lambda case: case.fitting and case.settings.motion_correction,
         obstacle=lambda case: motion_skip_reason(case.table, case.check.shape),
         backends=Backends("FSL", ("flirt",), automatic=False), copies=2.5, microseconds=(0, 1.2, 0)),
    Step("unwarp", "resampling:resample", title="correct distortion",
         needs="dwi bval bvec mask distortion", writes=files.RESAMPLED + files.MASK, series=_BOTH,
         wanted=lambda case: case.has_field and "motion" not in case.steps, copies=2.0,
         microseconds=(0, 0.3, 0)),
    Step("agreement", "runs.merge:check_agreement", title="compare the merged runs",
         needs="dwi bval bvec volumes", series=("merged",)),
    Step("select", "series:select_volumes", title="choose volumes to fit",
         needs="dwi bval bvec", may_use="kept", is_model=True,
         wanted=lambda case: case.fitting and case.has_unfitted and not tensor_skip_reason(*case.fitted),
         copies=2.0),
    Step("tensor", "init_tensor_wf", title="fit the tensor",
         needs="dwi bval bvec mask",
         writes=files.TENSOR + files.WHITE_MATTER, sections={"TensorFit": "metadata"}, is_model=True,
         wanted=lambda case: case.fitting, obstacle=lambda case: tensor_skip_reason(*case.fitted),
         series=_BOTH, backends=Backends("FSL", ("dtifit",)), copies=1.5),
    Step("csd", "init_csd_wf", title="fit fibre orientations",
         needs="dwi bval bvec mask wm_mask",
         writes=files.CSD, sections={"CSD": "metadata"}, is_model=True, series=_BOTH,
         wanted=lambda case: case.fitting, obstacle=lambda case: csd_skip_reason(*case.fitted),
         backends=Backends("MRtrix3", ("amp2response", "dwi2fod", "sh2peaks", "mrconvert"), automatic=False),
         copies=2.0, microseconds=(15, 0.3, 0)),
    Step("checks", "quality.checks:check_maps", title="check the maps",
         needs="dwi bval bvec mask wm_mask", may_use="sigma raw=denoise.noisy audit distortion",
         methods="The maps were checked against the data: for volumes and regions that harmonics of low "
                 "order do not explain, for a rotation of the gradient table under which the fibres "
                 "continue better, and for a noise floor above the Rician one.",
         wanted=lambda case: "tensor" in case.steps, is_model=True, series=_BOTH, copies=2.3),
    Step("evidence", "quality.metrics:measure_run", title="measure the quality",
         needs="dwi=denoise.noisy denoise.bval denoise.bvec denoised=denoise.dwi sigma mask.mask "
               "denoise.parameters",
         may_use="audit whole_bval slice_signal acquired_slices partners phase=phase.parameters "
                 "fit_mask=mask motion_tsv fa md v1 wm_mask peaks fod", copies=2.5),
    Step("summary", "runs.summary:measure_merged", title="measure the quality",
         needs="dwi bval bvec mask.mask volumes",
         may_use="audit fit_mask=mask motion_tsv fa md v1 wm_mask peaks fod",
         spans=Span("parts", "evidence.metrics", may_take="tensor.warnings"), series=("merged",)),
    Step("compare", "comparison.arms:compare_arms", title="compare denoisers",
         needs="dwi=denoise.noisy denoise.bval denoise.bvec sigma mask.mask fit_mask=mask "
               "chosen_dwi=dwi chosen_bvec=bvec chosen_metrics=evidence.metrics",
         may_use="audit distortion matrices fa md v1 wm_mask gm_mask peaks",
         writes=files.COMPARISON, wanted=lambda case: case.settings.compare,
         obstacle=lambda case: _UNFITTED if case.fitting and case.has_unfitted else None, copies=6.0),
)
# fmt: on

#: The steps by name, in the order in which they run.
STEPS = {step.name: step for step in _TABLE}
#: How the names of all the files that the app may write for a run end, the QC table aside.
OWN_TAILS = sorted({tail for step in _TABLE for file in step.writes for tail in file.tails})


def choose_steps(
    settings: Settings, check: RunCheck, series: str = "run", *, has_field: bool = False
) -> tuple[tuple[str, ...], dict[str, str]]:
    """Give the steps in their order, and the reason for each that the data rules out."""
    assert check.table is not None
    case, skipped = Case(settings, check, check.table, has_field, []), {}
    for step in _TABLE:
        if series in step.series and step.wanted(case):
            if reason := step.obstacle(case):
                skipped[step.name] = reason
            else:
                case.steps.append(step.name)
    is_reordered = settings.register_first and "motion" in case.steps
    return register_first(case.steps) if is_reordered else tuple(case.steps), skipped


def register_first(names: Sequence[str]) -> tuple[str, ...]:
    """Reorder steps as the paper has them, with the mask and motion correction before denoising."""
    early = [name for name in names if name in ("field", "mask", "motion")]
    others = [name for name in names if name not in (*early, "restore")]
    place = others.index("denoise")
    return (*others[:place], *early, *others[place:])


def registers_first(names: Sequence[str]) -> bool:
    """Tell whether these steps denoise a series that has been resampled."""
    return "denoise" in names and "motion" in names[: names.index("denoise")]


def rows(names: Sequence[str]) -> list[Step]:
    """Give the rows of the named steps, with what each writes when they run in that order."""
    table, written, chosen = dict(STEPS), set[str](), []
    if registers_first(names):
        # A resampled series must not carry the name of the one for eddy, nor is its head where it was found.
        writes = files.PREPROC + files.NOISE + files.BAD_SLICES
        table["denoise"] = replace(STEPS["denoise"], writes=writes, may_use="")
    for step in map(table.__getitem__, reversed(names)):
        chosen.append(replace(step, writes=tuple(file for file in step.writes if file.tail not in written)))
        written |= {file.tail for file in step.writes}
    return chosen[::-1]
