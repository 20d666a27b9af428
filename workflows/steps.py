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
        The attribute of a run's plan that lists them. If the run itself is among them, all share one node,
        which takes the row's inputs from each, as ``dwi_0``, ``dwi_1``, and gives each its outputs alike.
    takes
        If it is not among them, what its node takes from each, besides the row's inputs.
    builder
        One to use in place of the row's.
    may_take
        As `takes`, but only from the runs that have it.
    """

    runs: str
    takes: str = ""
    builder: str = ""
    may_take: str = ""


@dataclass(frozen=True)
class Step:
    """One row of the table.

    Attributes
    ----------
    name, title
        For programs, and for users.
    builder
        ``module:function`` in ``dwi/``. It gives a node, or a workflow with ``inputnode`` and ``outputnode``.
        Its keywords are filled by name, from `Settings` and from `dwi.base.step_options`.
    needs, may_use
        Its inputs, separated by spaces. ``mask`` is the latest output of that name, ``check.bvec`` is one
        step's output, and ``raw=denoise.noisy`` is one that the input calls otherwise.
        An output may have the name of an earlier one only if it replaces that as one of the step's inputs.
    spans
        The other runs that it needs, where the plan lists any.
    writes
        Its derivatives. Outputs named ``warnings``, ``metrics`` and ``figures`` are stored without mention.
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
    wanted: Callable[[Settings, RunCheck], bool] = lambda settings, check: True
    obstacle: Callable[[GradientTable, tuple[int, ...]], str | None] = lambda table, shape: None
    backends: Backends | None = None
    copies: float = 1.5
    microseconds: tuple[float, float, float] = (0, 0.1, 0)


_BOTH = ("run", "merged")


def _fitting(settings: Settings, check: RunCheck) -> bool:
    return not settings.denoise_only


# fmt: off
_TABLE = (
    Step("check", "scan:init_check_node", title="audit the volumes",
         needs="dwi bval bvec", may_use="phase imag",
         sections={"Audit": "audit"}, copies=1.2,
         methods="Each volume was checked against its row of the gradient table; blank, noise-only and "
                 "computed volumes and those with motion between their slices were set aside, and gain "
                 "steps and drift were divided out, where any were found."),
    Step("phase", "scan:init_phase_node", title="remove the phase",
         needs="dwi", may_use="phase imag",
         sections={"PhaseCorrection": "parameters"},
         methods="Each slice's background phase was estimated by low-pass filtering and removed, and the "
                 "real part kept.",
         wanted=lambda settings, check: check.is_complex, copies=3.5, microseconds=(0, 1, 0)),
    Step("slices", "scan:init_slices_node", title="replace bad slices",
         needs="dwi bval bvec audit", sections={"Audit": "audit"},
         methods="Slices that lay far from their linear prediction by the other volumes, with limits taken "
                 "from the scan's own scatter, were replaced by that prediction before denoising.",
         copies=1.3),
    Step("denoise", "denoise:init_denoise_wf", title="denoise",
         needs="dwi bval bvec", may_use="poses",
         spans=Span("group", builder="runs:init_joint_node"),
         sections={"Denoising": "parameters"}, copies=1.3),
    Step("unring", "scan:init_unring_node", title="remove ringing",
         needs="dwi", may_use="audit", sections={"Unringing": "metadata"},
         methods="Gibbs ringing was removed by local subvoxel shifts (Kellner et al., 2016).",
         wanted=lambda settings, check: settings.unring, copies=1.2, microseconds=(0, 0.8, 0)),
    Step("restore", "scan:init_restore_node", title="store the denoised series",
         needs="dwi audit", may_use="set_aside acquired_slices",
         writes=files.DENOISED + files.NOISE + files.BAD_SLICES, copies=2.1, microseconds=(0, 0, 0)),
    Step("merge", "runs:init_merge_node", title="merge the runs",
         needs="", spans=Span("parts", "dwi bval bvec sigma audit"),
         sections={"Merging": "metadata"}, series=("merged",),
         methods="The denoised runs were matched in gain and joined into one series.", copies=2.2),
    Step("field", "distortion:init_field_node", title="estimate the distortion",
         needs="dwi bval bvec", spans=Span("opposed", "dwi bval bvec"),
         writes=files.FIELD, sections={"DistortionCorrection": "metadata"}, microseconds=(20, 0.1, 0)),
    Step("fields", "distortion:init_fields_node", title="gather the runs' fields",
         needs="", spans=Span("parts", "distortion field.metrics field.metadata field.warnings"),
         sections={"DistortionCorrection": "metadata"}, series=("merged",), copies=0),
    Step("mask", "scan:init_mask_node", title="outline the brain",
         needs="dwi bval bvec", writes=files.MASK, series=_BOTH, copies=1.3,
         methods="Unless a mask was given, the brain was outlined by thresholding the geometric mean of the "
                 "b=0 and the weighted images against the brain nearby, and by morphological operations."),
    Step("motion", "motion:init_motion_wf", title="correct motion",
         needs="dwi bval bvec mask", may_use="distortion",
         writes=files.PREPROC, sections={"MotionCorrection": "metadata"}, series=_BOTH,
         wanted=lambda settings, check: settings.motion_correction and not settings.denoise_only,
         obstacle=motion_skip_reason,
         backends=Backends("FSL", ("flirt",), automatic=False), copies=2.5, microseconds=(0, 1.2, 0)),
    # Only in place of "motion", which also does this.
    Step("unwarp", "motion:init_unwarp_node", title="correct distortion",
         needs="dwi bval bvec mask distortion", writes=files.RESAMPLED, series=_BOTH, copies=2.0,
         microseconds=(0, 0.3, 0)),
    Step("agreement", "runs:init_agreement_node", title="compare the merged runs",
         needs="dwi bval bvec volumes", series=("merged",)),
    Step("select", "scan:init_select_node", title="choose volumes to fit",
         needs="dwi bval bvec", may_use="kept", is_model=True,
         wanted=lambda settings, check: check.fitted is not None, copies=2.0),
    Step("tensor", "tensor:init_tensor_wf", title="fit the tensor",
         needs="dwi bval bvec mask",
         writes=files.TENSOR + files.WHITE_MATTER, sections={"TensorFit": "metadata"}, is_model=True,
         obstacle=tensor_skip_reason, series=_BOTH, wanted=_fitting,
         backends=Backends("FSL", ("dtifit",)), copies=1.5),
    Step("csd", "csd:init_csd_wf", title="fit fibre orientations",
         needs="dwi bval bvec mask wm_mask",
         writes=files.CSD, sections={"CSD": "metadata"}, is_model=True, obstacle=csd_skip_reason,
         series=_BOTH, wanted=_fitting,
         backends=Backends("MRtrix3", ("amp2response", "dwi2fod", "sh2peaks", "mrconvert"), automatic=False),
         copies=2.0, microseconds=(15, 0.3, 0)),
    Step("checks", "checks:init_checks_node", title="check the maps",
         needs="dwi bval bvec mask wm_mask", may_use="sigma raw=denoise.noisy audit distortion",
         methods="The maps were checked against the data: for volumes and regions that harmonics of low "
                 "order do not explain, for a rotation of the gradient table under which the fibres "
                 "continue better, and for a noise floor above the Rician one.",
         is_model=True, series=_BOTH, copies=2.3),
    Step("evidence", "qc:init_quality_node", title="measure the quality",
         needs="raw=denoise.noisy denoised=denoise.dwi denoise.bval denoise.bvec sigma mask.mask "
               "noise_correlation=correlation denoise.parameters",
         may_use="audit whole_bval slice_signal acquired_slices partners phase=phase.parameters "
                 "fit_mask=mask motion_tsv fa md v1 wm_mask peaks fod", copies=2.5),
    Step("summary", "runs:init_summary_node", title="measure the quality",
         needs="dwi bval bvec mask.mask volumes",
         may_use="audit fit_mask=mask motion_tsv fa md v1 wm_mask peaks fod",
         spans=Span("parts", "evidence.metrics", may_take="tensor.warnings"), series=("merged",)),
    Step("compare", "compare:init_compare_wf", title="compare denoisers",
         needs="raw=denoise.noisy denoise.bval denoise.bvec sigma mask.mask fit_mask=mask "
               "chosen_dwi=dwi chosen_bvec=bvec chosen_metrics=evidence.metrics",
         may_use="audit distortion matrices fa md v1 wm_mask gm_mask peaks",
         writes=files.COMPARISON, wanted=lambda settings, check: settings.compare, copies=6.0),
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
    fitted = check.table if check.fitted is None else check.table.take(check.fitted)
    wanted = [step for step in _TABLE if series in step.series and step.wanted(settings, check)]
    reasons = {
        step.name: step.obstacle(fitted if step.is_model else check.table, check.shape) for step in wanted
    }
    if "select" in reasons and "compare" in reasons:
        reasons["compare"] = "its arms are fitted to all volumes, and some of these suit no fit"
    if reasons.get("tensor", "not wanted"):
        reasons.pop("select", None)
        reasons.pop("checks", None)
    if not has_field:
        reasons = {name: reason for name, reason in reasons.items() if name not in ("field", "fields")}
    if not has_field or not reasons.get("motion", "not wanted"):
        del reasons["unwarp"]
    steps = tuple(name for name, reason in reasons.items() if not reason)
    skipped = {name: reason for name, reason in reasons.items() if reason}
    return register_first(steps) if settings.register_first and "motion" in steps else steps, skipped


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
    table = dict(STEPS)
    if registers_first(names):
        # A resampled series must not carry the name of the one that is fit for eddy.
        table["denoise"] = replace(STEPS["denoise"], writes=files.PREPROC + files.NOISE + files.BAD_SLICES)
        # Nor does its head still lie where it was found.
        table["denoise"] = replace(table["denoise"], may_use="")
        table["motion"] = replace(STEPS["motion"], writes=())
    for name in {"motion", "unwarp"}.intersection(names):
        # The stored mask is the corrected head's, and holds only the voxels that can be fitted.
        table["mask"] = replace(table["mask"], writes=())
        table[name] = replace(table[name], writes=table[name].writes + files.MASK)
    if "merge" in names:
        # The head may lie elsewhere in the other runs, until motion correction brings it here.
        table["mask"] = replace(table["mask"], needs="dwi=first_dwi bval=first_bval bvec=first_bvec")
    return [table[name] for name in names]
