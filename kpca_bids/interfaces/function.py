"""Make a Nipype interface of a plain function, so that a step's inputs are stated once: as its parameters.

One without a default is mandatory. One that is ``Annotated[Type, maker]`` gets what the maker returns, and
the maker's parameters are inputs in its place.
"""

import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from types import SimpleNamespace
from typing import Annotated, Any, ClassVar, TypeVar

from nipype.interfaces.base import DynamicTraitedSpec, File, InputMultiObject, isdefined, traits
from nipype.interfaces.io import add_traits
from threadpoolctl import threadpool_limits

from kpca_bids.interfaces.base import FileInterface, Outputs, ThreadedInputSpec

FilePath = Annotated[str, "Nipype requires the file, and watches it for changes"]
_Function = TypeVar("_Function", bound=Callable[..., Outputs])


class FunctionInterface(FileInterface):
    """The function's ``**`` parameter gets the `further` inputs. Each of `shared` runs has its outputs."""

    function: ClassVar[Callable[..., Outputs]]
    gives: ClassVar[list[str]]
    output_spec = DynamicTraitedSpec

    def __init__(self, further: Iterable[str] = (), shared: int = 0, **inputs: Any) -> None:
        super().__init__(**inputs)
        self._further, self._shared = sorted(further), shared
        add_traits(self.inputs, self._further)

    def _outputs(self) -> Any:
        return add_traits(super()._outputs(), numbered(self.gives, self._shared) or self.gives)

    def _run(self) -> Outputs:
        given = {name: value for name, value in self.inputs.trait_get().items() if isdefined(value)}
        further = {name: given.get(name) for name in self._further}
        # Threads go to whole volumes or to programs, where they cannot change a result.
        with threadpool_limits(1):
            return dict(_call(self.function, given | {"nthreads": self.inputs.num_threads}, further))


def gives(outputs: str, *, cached: bool = True) -> Callable[[_Function], _Function]:
    """Name the outputs that a function may return, and give it an `interface`."""

    def attach(function: Any) -> Any:
        def define(name: str, base: type, **members: Any) -> type:
            # Nipype pickles both classes, which works only under the names that lead to them.
            place = {"__module__": function.__module__, "__qualname__": f"{function.__name__}.{name}"}
            return type(function.__name__, (base,), members | place)

        inputs = {name: _trait(one) for name, one in parameters(function).items() if name != "nthreads"}
        # Copied, since Traits lets a failed look-up on the dynamic class hide what a second base would add.
        inputs |= {name: ThreadedInputSpec.class_traits()[name] for name in ("version", "num_threads")}
        function.Inputs = define("Inputs", DynamicTraitedSpec, **inputs)
        members = {"function": staticmethod(function), "gives": outputs.split(), "_always_run": not cached}
        function.Interface = define("Interface", FunctionInterface, input_spec=function.Inputs, **members)
        return function

    return attach


def interface(function: Any) -> type[FunctionInterface]:
    """Give the interface of a function that `gives` outputs."""
    found: type[FunctionInterface] = function.Interface
    return found


def parameters(function: Callable[..., Any]) -> dict[str, inspect.Parameter]:
    """List a function's named parameters, with those of its makers in place of what they make."""
    found: dict[str, inspect.Parameter] = {}
    for name, one in inspect.signature(function).parameters.items():
        if one.kind is not one.VAR_KEYWORD:
            found |= parameters(maker) if (maker := _maker(one)) else {name: one}
    return found


def numbered(fields: Iterable[str], runs: int) -> list[str]:
    """Name each field once for each run: ``dwi_0``, ``dwi_1`` and so on."""
    return [f"{field}_{number}" for field in fields for number in range(runs)]


def by_run(further: Mapping[str, Any]) -> list[SimpleNamespace]:
    """Sort `numbered` inputs by their run."""
    runs: dict[int, dict[str, Any]] = {}
    for name, value in further.items():
        field, _, number = name.rpartition("_")
        runs.setdefault(int(number), {})[field] = value
    return [SimpleNamespace(**runs[number]) for number in sorted(runs)]


def _call(function: Callable[..., Any], given: Mapping[str, Any], further: Mapping[str, Any] = {}) -> Any:
    own = inspect.signature(function).parameters
    made = {name: _call(maker, given) for name, one in own.items() if (maker := _maker(one))}
    return function(**{name: given[name] for name in own if name in given} | made, **further)


def _maker(parameter: inspect.Parameter) -> Any:
    return next(filter(callable, getattr(parameter.annotation, "__metadata__", ())), None)


def _trait(parameter: inspect.Parameter) -> Any:
    mandatory = parameter.default is parameter.empty
    if parameter.annotation in (FilePath, FilePath | None):
        return File(exists=True, mandatory=mandatory)
    if parameter.annotation == Sequence[FilePath]:
        return InputMultiObject(File(exists=True))
    # No result depends on a limit of memory.
    return traits.Any(mandatory=mandatory, nohash=parameter.name == "mem_limit_gb")
