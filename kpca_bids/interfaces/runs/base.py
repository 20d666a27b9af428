"""What the interfaces that take several runs share."""

from typing import Any, ClassVar

from nipype.interfaces.base import DynamicTraitedSpec, traits
from nipype.interfaces.io import add_traits

from kpca_bids.defaults import B0_THRESHOLD
from kpca_bids.interfaces.base import FileInterface, ThreadedInputSpec
from kpca_bids.io.gradients import GradientTable, read_gradients


class RunsInputSpec(DynamicTraitedSpec, ThreadedInputSpec):
    stems = traits.List(traits.Str, mandatory=True, desc="the runs' names")
    b0_threshold = traits.Float(B0_THRESHOLD, usedefault=True, desc="highest b-value that counts as b=0")


class RunsInterface(FileInterface):
    """Has each field of `per_run` once for each run: ``dwi_0``, ``dwi_1`` and so on."""

    per_run: ClassVar[tuple[str, ...]]

    def __init__(self, stems: list[str], **inputs: Any) -> None:
        super().__init__(stems=stems, **inputs)
        add_traits(self.inputs, self._numbered(self.per_run))

    def _numbered(self, fields: tuple[str, ...]) -> list[str]:
        return [f"{field}_{number}" for field in fields for number in range(len(self.inputs.stems))]

    def _each(self, field: str) -> list[Any]:
        return [getattr(self.inputs, name) or None for name in self._numbered((field,))]

    def _tables(self) -> list[GradientTable]:
        pairs = zip(self._each("bval"), self._each("bvec"), strict=True)
        return [read_gradients(*pair, b0_threshold=self.inputs.b0_threshold) for pair in pairs]
