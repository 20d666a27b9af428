"""What will be done with one run, decided from its headers before any heavy work."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from kpca_bids.io.bids.fieldmaps import FieldSources
from kpca_bids.io.bids.results.current import Result
from kpca_bids.io.bids.runs import Run
from kpca_bids.io.checks import RunCheck

from ..settings import Settings
from ..steps import Step, registers_first
from .recipe import Recipe

State = Literal["todo", "finished", "skipped", "refused"]


@dataclass(frozen=True, eq=False)
class RunPlan:
    """One run's part in a call.

    Attributes
    ----------
    recipe
        The call's, or a wider one if the run is to keep what it had before.
    state
        A finished run's stored results answer to the present inputs and settings.
    cause
        Why the run is skipped or refused, or why its stored results will not do.
    steps, skipped_steps
        What will run, in order, and what cannot, with the reason.
    repeats
        With ``--compare``, the other runs of the same protocol.
    group
        The runs that go to the denoiser together, as each would be planned alone. Empty for a single run.
    parts
        The runs that a merged series consists of. Its own `run` has only a name and a sidecar.
    distortion, opposed
        The images that give its field, and the other runs of this call among them.
    noise_map, masks
        The user's own.
    noise_method, rician
        The settings of those names, as they apply to this run.
    input_digest, fingerprint
        Hashes of the inputs, and of the inputs with the settings, once `resume.identify` has read them.
    """

    run: Run
    check: RunCheck
    recipe: Recipe
    state: State
    cause: str = ""
    steps: tuple[str, ...] = ()
    skipped_steps: dict[str, str] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    repeats: tuple[Run, ...] = ()
    group: tuple["RunPlan", ...] = ()
    parts: tuple[Run, ...] = ()
    noise_map: Path | None = None
    masks: tuple[Path, ...] = ()
    noise_method: str | None = None
    rician: bool = False
    input_digest: str = ""
    fingerprint: str = ""
    distortion: FieldSources = field(default_factory=FieldSources)
    opposed: tuple[Run, ...] = ()

    @property
    def stem(self) -> str:
        return self.run.stem

    @property
    def settings(self) -> Settings:
        return self.recipe.settings

    @property
    def stored(self) -> Result:
        """What the output folder holds of it now."""
        return Result(self.settings.out_dir, self.stem)

    def refused(self, cause: str) -> "RunPlan":
        return RunPlan(self.run, self.check, self.recipe, "refused", cause)

    @property
    def sources(self) -> list[Path]:
        """The raw files that its results come from."""
        return [path for run in self.parts or [self.run] for path in run.sources]

    def spanned(self, step: Step) -> list[Run]:
        """List the runs that a row reaches into."""
        listed = getattr(self, step.spans.runs) if step.spans else ()
        return [one.run if isinstance(one, RunPlan) else one for one in listed]

    @property
    def registers_first(self) -> bool:
        return registers_first(self.steps)
