"""List what a release offers to programs. To record one, run this file with that release's Python."""

import argparse
import configparser
import dataclasses
import inspect
from importlib import import_module
from pathlib import Path
from pkgutil import resolve_name
from unittest import mock

import numpy as np

PACKAGES = ("kpca_bids.denoise", "kpca_bids.interfaces", "kpca_bids.workflows")
# Orders of steps that between them have all that one run can have without the app.
STEPS = (
    "check phase denoise unring restore mask motion select tensor csd evidence",
    "check mask motion denoise",
)


def surface():
    """Facts, each a line of text, that a later release must keep true."""
    facts = [fact for command, main in _commands().items() for fact in _flags(command, resolve_name(main))]
    for package in map(import_module, PACKAGES):
        for name in getattr(package, "__all__", ()):
            facts += (f"{package.__name__}.{name} {fact}" for fact in _describe(getattr(package, name)))
    return [*facts, *_workflows(), *_tables()]


def _workflows():
    workflows = import_module("kpca_bids.workflows")
    built = {name: getattr(workflows, name)() for name in workflows.__all__}
    built["init_denoise_wf with maps"] = workflows.init_denoise_wf(method="kpca-paper", parameter_maps=True)
    for steps in STEPS:
        options = {"stem": "sub-01", "metadata": {}} if "evidence" in steps else {}
        options |= {"fitted": np.ones(7, bool)} if "select" in steps else {}
        built[f"init_dwi_wf({steps})"] = workflows.init_dwi_wf(steps=steps.split(), **options)
    for name, workflow in built.items():
        for node in ("inputnode", "outputnode"):
            yield from (f"{name} {node}.{field}" for field in workflow.get_node(node).inputs.trait_get())


def _tables():
    yield from (f"column {name}" for name in import_module("kpca_bids.columns")._COLUMNS)
    yield from (f"code {code}" for code in import_module("kpca_bids.findings").CODES)


def _commands():
    setup = configparser.ConfigParser()
    setup.read(Path(import_module("kpca_bids").__file__).parents[1] / "setup.cfg", encoding="utf-8")
    lines = setup["options.entry_points"]["console_scripts"].strip().splitlines()
    return dict(line.split(" = ") for line in lines)


class _Parsed(BaseException):
    pass


def _flags(command, main):
    def catch(parser, *_, **__):
        raise _Parsed(parser)

    with mock.patch.object(argparse.ArgumentParser, "parse_known_args", catch):
        try:
            main([])
        except _Parsed as parsed:
            actions = parsed.args[0]._actions
    yield f"{command} takes {sum(not action.option_strings for action in actions)} words"
    yield f"{command} requires {[a.option_strings for a in actions if a.option_strings and a.required]}"
    for action in actions:
        for flag in action.option_strings or ["word"]:
            yield f"{command} {flag} nargs={action.nargs}"
            yield from (f"{command} {flag} {choice}" for choice in action.choices or ())


def _describe(thing):
    if isinstance(thing, tuple):
        yield from (f"holds {item}" for item in thing)
    elif dataclasses.is_dataclass(thing):
        yield from (f"field {number} {field.name}" for number, field in enumerate(dataclasses.fields(thing)))
    elif hasattr(thing, "input_spec"):
        inputs = thing.input_spec()
        yield f"requires {sorted(inputs.traits(mandatory=True))}"
        for name, default in inputs.trait_get().items():
            yield f"input {name}" + ("" if name == "version" else f"={default}")
        yield from (f"output {name}" for name in thing.output_spec().trait_get())
    else:
        parameters = list(inspect.signature(thing).parameters.values())
        yield f"requires {[one.name for one in parameters if one.default is one.empty]}"
        for number, one in enumerate(parameters):
            place = "keyword" if one.kind is one.KEYWORD_ONLY else f"argument {number}"
            yield f"{place} {one.name}" + ("" if one.default is one.empty else f"={one.default!r}")


if __name__ == "__main__":
    print(*sorted(set(surface())), sep="\n")
