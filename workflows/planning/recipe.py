"""All that a result depends on besides its input."""

import json
import platform
from dataclasses import dataclass, replace
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any

from kpca_bids import __version__
from kpca_bids.io.hashes import digest

from ..settings import Settings
from .backends import PROGRAMS, describe_backend, resolve_backends
from .results_version import results_version

if TYPE_CHECKING:
    from .run_plan import RunPlan

_LIBRARIES = ("numpy", "scipy", "nibabel", "nipype", "pybids")
#: These leave the denoised series as it is, so ``--denoise-only`` has no say in them.
MODEL_OPTIONS = (
    "denoise_only",
    "motion_correction",
    "ignore_fieldmaps",
    "tensor_fit",
    "backends",
    "own_masks",
)
# These only add files, so a call without them asks for less.
_EXTRAS = ("compare", "parameter_maps")


@dataclass(frozen=True, eq=False)
class Recipe:
    """The settings, with the back end and program that each step will use, and the software's versions."""

    settings: Settings
    backends: dict[str, str]
    programs: dict[str, str]
    versions: dict[str, str]

    @property
    def content(self) -> dict[str, Any]:
        """What changes results. A library's upgrade is recorded, but does not make a study start again."""
        programs = {s: self.programs[s] if kind == "external" else kind for s, kind in self.backends.items()}
        return {**self.settings.scientific, "results_version": results_version(), "backends": programs}

    @property
    def digest(self) -> str:
        """Defaults are left out, so that a release which only adds an option redoes nothing."""
        defaults = Settings(self.settings.bids_dir, self.settings.out_dir).scientific.items()
        return digest(dict(item for item in self.content.items() if item not in defaults))

    def options(self, plan: "RunPlan | None") -> dict[str, Any]:
        """Give the options as a run's manifest holds them, or as the file of the settings does."""
        masks = {"own_masks": bool(plan.masks), "derivatives": self.settings.derivatives} if plan else {}
        return dict(json.loads(json.dumps(self.content | masks, default=str)))

    def differences(self, stored: dict[str, Any], plan: "RunPlan | None" = None) -> list[str]:
        """Name the options in which the call asks for something else than is stored, not just for less."""
        asked, defaults = self.options(plan), Settings(Path(), Path()).scientific | {"own_masks": False}
        # The masks count among the inputs, wherever their folder is.
        free = ["derivatives", *self._left_out(plan)]
        return [name for name in asked if name not in free and asked[name] != (defaults | stored).get(name)]

    def widened(self, stored: dict[str, Any], plan: "RunPlan") -> "Recipe":
        """Add what the stored results hold beyond the call, so that computing a run again loses nothing."""
        own = self.options(plan)
        wider = {name: stored[name] for name in self._left_out(plan) if name in stored}
        is_less = any(wider.get(name, own[name]) != own[name] for name in ("denoise_only", *_EXTRAS))
        # An upgrade of the app or of a program is no choice of the user's.
        if not is_less or set(self.differences(stored, plan)) - {"results_version", "backends"}:
            return self
        if set(wider.pop("backends", {}).values()) == {"builtin"}:
            wider["backend"] = "builtin"
        if wider.pop("own_masks", False):
            wider["derivatives"] = (*map(Path, stored.get("derivatives", ())), *self.settings.derivatives)
        return make_recipe(replace(self.settings, **wider))

    def _left_out(self, plan: "RunPlan | None") -> list[str]:
        extras = [name for name in _EXTRAS if not getattr(self.settings, name)]
        if self.settings.denoise_only:
            return [*MODEL_OPTIONS, *extras]
        # A comparison takes each run alone, so it lacks the group that this call asks for.
        return [name for name in extras if not (name == "compare" and plan and (plan.group or plan.opposed))]


def make_recipe(settings: Settings) -> Recipe:
    """Choose the back ends. Raises `InputError` if one that was demanded is missing."""
    steps = [step for step in PROGRAMS if step != "motion" or settings.motion_correction]
    backends = resolve_backends(settings.backend, steps=[] if settings.denoise_only else steps)
    programs = {step: describe_backend(step, backend) for step, backend in backends.items()}
    versions = {"kpca-bids": __version__, "python": platform.python_version()}
    return Recipe(settings, backends, programs, versions | {name: version(name) for name in _LIBRARIES})
