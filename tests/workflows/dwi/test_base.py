"""The step table's wiring, and the public builders in a workflow of one's own."""

import os
import subprocess
import sys
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
from nipype import Node, Workflow
from nipype.interfaces.io import DataSink

from kpca_bids.denoise import denoise
from kpca_bids.io.scan import load_scan
from kpca_bids.models.tensor import fit_tensor
from kpca_bids.workflows import init_dwi_wf
from kpca_bids.workflows.dwi.base import INPUTS, build_step, keywords, step_options
from kpca_bids.workflows.dwi.wiring import connect_step, feed, sources_of
from kpca_bids.workflows.planning.plan import make_plan
from kpca_bids.workflows.settings import Settings
from kpca_bids.workflows.steps import STEPS, Step
from tests.workflows.datasets import raw, tiny, values


def test_a_lab_runs_chosen_steps_inside_its_own_workflow(tmp_path):
    bids = tiny(tmp_path / "bids")
    files = {"dwi": raw(bids), "bval": raw(bids, extension=".bval"), "bvec": raw(bids, extension=".bvec")}
    ours = init_dwi_wf(steps=["check", "denoise", "mask", "tensor"], method="mppca", tensor_fit="wls")
    ours.get_node("inputnode").inputs.trait_set(**{name: str(path) for name, path in files.items()})
    sink = Node(DataSink(base_directory=str(tmp_path)), name="sink")
    lab = Workflow("lab", base_dir=str(tmp_path / "work"))
    lab.connect([(ours, sink, [("outputnode.tensor_fa", "fa"), ("outputnode.mask_mask", "mask")])])
    lab.run()

    scan, mask = load_scan(**files), values(next(tmp_path.glob("mask/*"))) > 0
    zooms = nib.load(files["dwi"]).header.get_zooms()[:3]
    denoised = denoise(scan.data, scan.table.bvals, method="mppca", voxel_size=zooms, nthreads=1).data
    expected = fit_tensor(denoised, scan.table, mask, weighted=True).fa
    np.testing.assert_allclose(values(next(tmp_path.glob("fa/*"))), expected, atol=1e-4)


@pytest.mark.parametrize(
    ("keywords", "error", "message"),
    [
        ({"steps": ["check", "csd"]}, ValueError, "csd needs mask, wm_mask, which no step before it gives"),
        ({"steps": ["tractography"]}, ValueError, "no step tractography"),
        ({"metod": "mppca"}, TypeError, "takes metod"),
    ],
)
def test_a_mistake_is_loud(keywords, error, message):
    with pytest.raises(error, match=message):
        init_dwi_wf(**keywords)


def test_a_builder_that_is_imported_after_other_nodes_were_made_keeps_its_threads():
    code = """
import nipype
nipype.Node(nipype.IdentityInterface(["a"]), "first").n_procs
from kpca_bids.workflows import init_csd_wf
print(init_csd_wf(nthreads=3).get_node("fit_csd").inputs.trait_get()["num_threads"])
"""
    environment = os.environ | {"NIPYPE_NO_ET": "1"}
    assert subprocess.check_output([sys.executable, "-c", code], env=environment).split() == [b"3"]


def test_an_input_comes_from_the_latest_step_unless_one_is_named():
    first, second, third = (
        build_step(STEPS["mask"], {}).clone(name) for name in ("first", "second", "third")
    )
    workflow, step = Workflow("three"), Step("third", "", needs="dwi=mask bval=first.mask", may_use="bvec")
    feed(workflow, step, third, sources_of(first, "first") | sources_of(second, "second"))
    wires = {node.name: wire["connect"] for node, _, wire in workflow._graph.edges(data=True)}
    assert wires == {"second": [("mask", "dwi")], "first": [("mask", "bval")]}


def test_an_output_may_not_take_the_name_of_one_that_it_was_not_made_from():
    first, second = (build_step(STEPS["mask"], {}).clone(name) for name in ("first", "second"))
    with pytest.raises(ValueError, match="second gives mask, as an earlier step does"):
        connect_step(
            Workflow("two"), Step("second", "", needs="dwi=mask"), second, sources_of(first, "first")
        )


@pytest.fixture(scope="module")
def planned(tmp_path_factory):
    tmp_path = tmp_path_factory.mktemp("opposed")
    bids = tiny(tmp_path / "bids", protocol="opposed")
    plan = make_plan(Settings(bids, tmp_path / "out", backend="builtin"))
    run = plan.runs[0]
    return replace(run, check=replace(run.check, fitted=run.check.table.is_b0))


def test_no_optional_input_is_misspelt(planned):
    """Such an input would stay undefined without a word."""
    known = {*INPUTS, "partners"}  # from the denoiser that a group shares
    for step in STEPS.values():
        assert {word.rpartition("=")[2] for word in step.may_use.split()} <= known, step.name
        options = step_options(step, planned, 1)
        known |= set(sources_of(build_step(step, options), step.name))


def test_no_option_is_misspelt(planned):
    """Such a parameter would keep its default without a word. These are files that a row has no use for."""
    unconnected = {"unwarp": {"matrices"}, "summary": {"whole_bval"}}
    unconnected["compare"] = {"whole_bval", "motion_tsv", "fod"}
    shared = [replace(step, builder=step.spans.builder) for step in STEPS.values() if step.spans]
    for step in [*STEPS.values(), *(step for step in shared if step.builder)]:
        options = step_options(step, planned, 1)
        assert keywords(step) - options.keys() == unconnected.get(step.name, set()), step.name
