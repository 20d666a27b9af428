"""The derivatives that the rows of the step table write: their names, and what their sidecars say of them."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from kpca_bids.io.bids import names


@dataclass(frozen=True)
class File:
    """One derivative of a run.

    Attributes
    ----------
    source
        The output that holds it, written as in `Step.needs`.
    tail
        Its name after the run's entities.
    fields
        What its sidecar says besides the run's history. Without them it has no sidecar.
    optional
        Whether the step may lack the output.
    sections
        Other sources for sections of its sidecar. None leaves a section to `fields`.
    """

    source: str
    tail: str
    fields: Mapping[str, Any] = field(default_factory=dict)
    optional: bool = False
    sections: Mapping[str, str | None] = field(default_factory=dict)

    @property
    def tails(self) -> tuple[str, ...]:
        """Its own, and its sidecar's."""
        return (self.tail, names.beside(self.tail, ".json").name) if self.fields else (self.tail,)


def series(label: str, description: str, prefix: str = "") -> tuple[File, ...]:
    """The latest diffusion series, with its gradient table, from the outputs that start with `prefix`."""
    return (
        File(
            f"{prefix}dwi", f"desc-{label}_dwi.nii.gz", {"SkullStripped": False, "Description": description}
        ),
        File(f"{prefix}bval", f"desc-{label}_dwi.bval"),
        File(f"{prefix}bvec", f"desc-{label}_dwi.bvec"),
    )


def dwimap(
    model: str, param: str, description: str, *, source: str = "", optional: bool = False, **fields: Any
) -> File:
    """A map of a model, by default from the output that is named as its `param`."""
    tail = f"model-{model}_param-{param}_dwimap.nii.gz"
    return File(source or param, tail, {"Description": description, **fields}, optional)


def _of_arm(file: File, arm: str, description: str, section: str, model: str) -> File:
    """An arm inherits, by the rules of BIDS, whatever its own sidecar does not overrule in the default's."""
    denoising = "compare.mppca_parameters" if arm == "mppca" else None
    return replace(
        file,
        source=f"compare.{arm}_{file.source}",
        tail=file.tail.replace("_dwimap", f"_desc-{arm}_dwimap"),
        fields={"ComparisonArm": description, **file.fields, "Denoising": {"method": "none"}},
        optional=True,
        sections={
            "Denoising": denoising,
            section: f"compare.{arm}_{model}_metadata",
        },
    )


_DIFFUSIVITY = "mm^2/s"
_FSL_FRAME = "in the frame of FSL's b-vectors"
_TISSUE_SCALE = "by multi-tissue CSD, on the scale of the fODF's first coefficient: pure tissue has 0.282"
_MOTION_COLUMNS = {
    "Description": "Each volume's measured head motion, relative to the volumes that kept still.",
    **{f"trans_{axis}": {"Description": f"Translation along {axis}.", "Units": "mm"} for axis in "xyz"},
    **{f"rot_{axis}": {"Description": f"Rotation about {axis}.", "Units": "rad"} for axis in "xyz"},
    "framewise_displacement": {"Description": "Displacement since the volume before.", "Units": "mm"},
    "eddy_displacement": {"Description": "The brain's mean distortion by eddy currents.", "Units": "mm"},
    "corrected": {"Description": "1 if the volume was corrected for motion, 0 if it was not."},
    "absolute_displacement": {"Description": "The brain's RMS distance from the reference.", "Units": "mm"},
    "relative_displacement": {"Description": "The same from the volume before.", "Units": "mm"},
}

_SLICE_COLUMNS = {
    "Description": "The slices that were replaced by their prediction. Audit.SliceAxis names their axis.",
    "volume": {"Description": "The input's volume, counting from 0."},
    "slice": {"Description": "The slice, counting from 0."},
    "kind": {"Description": "dark, bright, or pattern, as from a spike in k-space."},
    "signal": {"Description": "The slice's signal over its predicted signal."},
    "residual": {"Description": "What that ratio leaves unexplained, over the usual for slice and volume."},
}

# fmt: off
BAD_SLICES = (File("bad_slices", "desc-bad_slices.tsv", _SLICE_COLUMNS),)
DENOISED = series("denoised", "Denoised, and not resampled.", "whole_")
NOISE = (
    dwimap("noise", "sigma", "Standard deviation of the noise, per real channel, in the image's units."),
    dwimap("kpca", "width", "Kernel width that SURE chose, in mean nearest-neighbour distances.",
           optional=True),
    dwimap("kpca", "rank", "Number of kernel components that SURE chose.", optional=True),
)
MASK = (File("mask", "desc-brain_mask.nii.gz", {"Description": "Brain mask.", "Type": "Brain"}),)
FIELD = (
    File("fieldmap", "desc-preproc_fieldmap.nii.gz", optional=True, fields={
        "Description": "The susceptibility field in the corrected head. A scan with the direction j shows a "
                       "point at +field × TotalReadoutTime voxels.", "Units": "Hz"}),
)
RESAMPLED = series("preproc", "Denoised, and resampled once for the corrections that this sidecar lists.")
PREPROC = (*RESAMPLED, File("motion_tsv", "desc-motion_timeseries.tsv", _MOTION_COLUMNS))
TENSOR = (
    dwimap("tensor", "fa", "Fractional anisotropy."),
    dwimap("tensor", "md", "Mean diffusivity.", Units=_DIFFUSIVITY),
    dwimap("tensor", "ad", "Axial diffusivity.", Units=_DIFFUSIVITY),
    dwimap("tensor", "rd", "Radial diffusivity.", Units=_DIFFUSIVITY),
    dwimap("tensor", "v1", f"Principal eigenvector, {_FSL_FRAME}."),
    dwimap("tensor", "tensor", f"Tensor as xx, xy, xz, yy, yz, zz, {_FSL_FRAME}.", Units=_DIFFUSIVITY),
)
WHITE_MATTER = (
    File("wm_mask", "label-WM_mask.nii.gz",
         {"Description": "White matter by FA and MD, in which the QC metrics are taken.", "Type": "ROI"}),
)
CSD = (
    dwimap("csd", "wm", "White-matter fODF, in MRtrix's spherical-harmonic basis and world frame.",
           source="fod"),
    dwimap("csd", "peaks", "Up to three fODF peaks as world-frame vectors whose length is the amplitude."),
    dwimap("csd", "gm", f"Grey matter, {_TISSUE_SCALE}.", optional=True),
    dwimap("csd", "csf", f"CSF, {_TISSUE_SCALE}.", optional=True),
)
COMPARISON = (
    File("table", "desc-compare_qc.tsv"),
    *(_of_arm(file, arm, description, section, model)
      for arm, description in (("raw", "Not denoised."), ("mppca", "Denoised by MP-PCA."))
      for maps, section, model in ((TENSOR, "TensorFit", "tensor"), (CSD, "CSD", "csd"))
      for file in maps),
)
# fmt: on
