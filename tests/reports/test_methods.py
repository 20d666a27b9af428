import json
import re

import pytest

from kpca_bids.io.bids import names
from kpca_bids.reports.methods import describe_methods
from tests.reports.derivatives import PROVENANCE

FITS = {
    "MotionCorrection": {"Software": "flirt (FSL 6)"},
    "TensorFit": {"FitMethod": "wls", "Shells": [0.0, 1000.0]},
    "CSD": {"Shell": 2000.0, "SphericalHarmonicDegree": 8},
}


def done(backend, **changes):
    return PROVENANCE | {step: fields | {"Backend": backend} for step, fields in FITS.items()} | changes


@pytest.fixture
def accounts(tmp_path):
    """The accounts of runs, each given as its sidecar and its QC row."""

    def describe(*runs, study=False):
        rows = {}
        for number, (sidecar, row) in enumerate(runs):
            path = names.denoised(tmp_path, f"sub-{number}", ".json")
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(json.dumps(sidecar))
            rows[f"sub-{number}"] = {"participant_id": f"sub-{number}"} | row
        return describe_methods(tmp_path, rows, study=study)

    return describe


def test_it_names_only_what_was_run(accounts):
    external, builtin, bare = (
        accounts((one, {}))[0] for one in (done("external"), done("builtin"), PROVENANCE)
    )
    for words in (
        "FLIRT",
        "b = 0, 1000 s/mm² by weighted least squares with FSL's dtifit",
        "order 8 with MRtrix3",
    ):
        assert words in external.paragraph
    assert ("Motion correction", "external: flirt (FSL 6)") in external.software
    assert not re.search("FSL|MRtrix", builtin.paragraph + str(builtin.references))
    assert not re.search("motion|tensor|Fibre|phase|Rician|MP-PCA", bare.paragraph)


def test_every_citation_has_its_reference(accounts):
    row = {"repeats": ["sub-01_run-2"], "motion_absolute": 0.2, "neighbour_correlation": 0.8}
    for provenance in (done("external", Denoising={"method": "mppca", "rician": True}), done("builtin")):
        (one,) = accounts((provenance, row))
        cited = set(re.findall(r"[(;] ?([A-Z][\w-]+)[^();]*, (\d{4})", one.paragraph))
        listed = {(entry.split()[0], re.search(r"(\d{4});", entry)[1]) for entry in one.references}
        assert cited == listed


@pytest.mark.parametrize("first", [True, False])
def test_the_order_of_steps_is_the_true_one(accounts, first):
    text = accounts((done("builtin", RegisteredBeforeDenoising=first), {}))[0].paragraph
    assert (text.index("Head motion") < text.index("Thermal noise")) == first


def test_runs_share_an_account_only_within_a_protocol_and_a_set_of_options(accounts):
    rows = [{"protocol": protocol, "settings": settings} for protocol, settings in ("a1", "b1", "a2", "a1")]
    found = accounts(*((PROVENANCE, row) for row in rows))
    assert [one.runs for one in found] == [["sub-0", "sub-3"], ["sub-1"], ["sub-2"]]


def test_a_study_gives_ranges_and_counts_what_only_some_runs_had(accounts):
    row = {"protocol": "21 volumes", "outlier_in": [], "run_verdict": "sound"}
    scaled = {"Denoising": PROVENANCE["Denoising"] | {"volume_scales": [1, 2]}}
    (study,) = accounts(
        (done("builtin", EchoTime=0.08), row | {"fa_wm": 0.4}),
        (done("builtin", EchoTime=0.083, **scaled), row | {"fa_wm": 0.41}),
        (done("builtin"), row | {"fa_wm": 0.5, "outlier_in": ["fa_wm"]}),
        study=True,
    )
    parts = [
        "had 21 volumes",
        "TE 80 to 83 ms",
        "Thermal noise",
        "for denoising (1 of 3 runs).",
        "Head motion",
    ]
    parts += ["In 3 runs of 3 subjects", "FA 0.41 (0.40 to 0.50)", "FA ±0.041)", "This marked 1 run,"]
    assert sorted(parts, key=study.paragraph.index) == parts


@pytest.mark.parametrize("key", ["MotionCorrection", "Steps", "CSD"])
def test_a_scanners_field_is_not_taken_for_our_section(accounts, key):
    assert accounts((PROVENANCE | {key: True}, {})) == accounts((PROVENANCE, {}))


@pytest.mark.parametrize("applied", [True, False])
def test_a_field_is_described_only_if_it_was_applied(accounts, applied):
    text = accounts((done("builtin", DistortionCorrection={"Applied": applied}), {}))[0].paragraph
    assert ("Andersson" in text, "distortion was not corrected" in text) == (applied, not applied)
