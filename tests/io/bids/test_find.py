import json
import shutil

import pytest
from bids.layout import BIDSLayout

from kpca_bids.errors import InputError
from kpca_bids.io.bids.find import find_runs
from tests.io.samples import add_run, save_table

STEMS = [
    "sub-01_acq-hi_dir-AP_run-01",
    "sub-01_acq-hi_dir-AP_run-02",
    "sub-01_dir-PA",
    "sub-010",
    "sub-02_ses-post",
    "sub-02_ses-pre",
]


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """Its own path holds entities, spaces, accents and pattern characters, none of which may matter."""
    root = tmp_path_factory.mktemp("study") / "sub-study_run-7" / "ses-x" / "données [brutes] (1)"
    for stem in STEMS:
        add_run(root, stem)
    add_run(root / "derivatives" / "other", "sub-01_desc-preproc")
    (root / "sub-01" / "dwi" / "._sub-01_dwi.nii.gz").write_text("left by macOS")
    (root / "sub-03" / "anat").mkdir(parents=True)
    return root


def stems(root, **keywords):
    return [run.stem for run in find_runs(root, **keywords)]


def write_filter(folder, content, encoding="utf-8"):
    (folder / "filter.json").write_text(json.dumps(content), encoding)
    return folder / "filter.json"


def test_all_runs_are_found_with_their_names_as_written(study):
    runs = find_runs(study)
    assert [run.stem for run in runs] == STEMS
    assert [(run.subject, run.session) for run in runs[3:5]] == [("010", None), ("02", "post")]
    for run in runs:
        assert run.problem is None and run.warnings == ()
        assert [path.name for path in run.sources] == [
            f"{run.stem}_dwi.{e}" for e in ("nii.gz", "bval", "bvec")
        ]


@pytest.mark.parametrize(
    ("selection", "expected"),
    [
        ({"participants": ["01"]}, STEMS[:3]),
        ({"participants": ["sub-01", "01"]}, STEMS[:3]),
        ({"participants": ["02", "01"]}, STEMS[:3] + STEMS[4:]),
        ({"sessions": ["ses-pre"]}, STEMS[5:]),
        ({"participants": ["02"], "sessions": ["post"]}, STEMS[4:5]),
    ],
)
def test_labels_select_with_or_without_their_prefix(study, selection, expected):
    assert stems(study, **selection) == expected


@pytest.mark.parametrize(
    ("query", "expected"),
    [
        ({"acquisition": "hi", "run": 2}, STEMS[1:2]),
        ({"run": ["1", "02"], "suffix": "dwi", "extension": ["nii.gz"], "datatype": "dwi"}, STEMS[:2]),
        ({"dir": "*", "acq": None}, STEMS[2:3]),
        ({"session": "<Query.ANY: 2>"}, STEMS[4:]),
        ({"direction": ["PA", None], "session": "<Query.NONE: 1>"}, STEMS[2:4]),
    ],
)
def test_filter_file_selects_by_entity(study, tmp_path, query, expected):
    assert stems(study, filter_file=write_filter(tmp_path, {"t1w": {}, "dwi": query}, "utf-16")) == expected


@pytest.mark.parametrize(
    ("selection", "message"),
    [
        (
            {"participants": ["01", "1"]},
            "has no sub-1. Choose from those that exist: sub-01, sub-010, sub-02",
        ),
        ({"participants": ["01", "03"]}, "No diffusion run was selected .* for sub-03"),
        ({"sessions": ["mid"]}, "has no ses-mid. Choose from those that exist: ses-post, ses-pre"),
        ({"participants": ["01", "02"], "sessions": ["pre"]}, "for sub-01. .*sub-01_dir-PA_dwi.nii.gz"),
        ({"filter_file": {"dwi": {"acquisition": "lo"}}}, "matches no diffusion image.*sub-01_acq-hi_dir-AP"),
        ({"filter_file": {"dwi": {"aquisition": "hi"}}}, "filters on 'aquisition'.*Use: .*acquisition"),
        ({"filter_file": {"acquisition": "hi"}}, 'has no "dwi" entry'),
        ({"filter_file": {"dwi": {"run": 1.5}}}, "has the value 1.5"),
    ],
)
def test_what_matches_nothing_is_refused_with_what_exists(study, tmp_path, selection, message):
    if "filter_file" in selection:
        selection = {"filter_file": write_filter(tmp_path, selection["filter_file"])}
    with pytest.raises(InputError, match=message):
        find_runs(study, **selection)


def test_tables_and_sidecars_are_inherited_and_the_nearest_wins(tmp_path):
    add_run(tmp_path, "sub-01_ses-a_acq-hi", table=False)
    own = add_run(tmp_path, "sub-01_ses-a_acq-lo")
    inherited = save_table(tmp_path / "dwi")
    save_table(tmp_path / "acq-other_dwi")
    (tmp_path / "dwi.json").write_text('{"EchoTime": 1, "FlipAngle": 90}', "utf-8-sig")
    (tmp_path / "sub-01" / "sub-01_acq-hi_dwi.json").write_text('{"EchoTime": 2}')
    high, low = find_runs(tmp_path)
    assert ((high.bval, high.bvec), high.metadata) == (inherited, {"EchoTime": 2, "FlipAngle": 90})
    assert (low.bval.parent, low.metadata) == (own.parent, {"EchoTime": 1, "FlipAngle": 90})


def test_doubtful_inheritance_is_never_silent(tmp_path):
    add_run(tmp_path, "sub-01")
    add_run(tmp_path, "sub-01_acq-hi", table=False)
    add_run(tmp_path, "sub-02_acq-hi_dir-AP", table=False)
    save_table(tmp_path / "sub-02" / "sub-02_acq-hi_dwi")
    save_table(tmp_path / "sub-02" / "sub-02_dir-AP_dwi")
    _, borrower, torn = find_runs(tmp_path)
    assert "inherits sub-01_dwi.bval, which belongs to another image" in borrower.warnings[0]
    assert "all apply to sub-02_acq-hi_dir-AP_dwi.nii.gz" in torn.problem


@pytest.mark.parametrize(
    ("parts", "ignore_phase", "expected"),
    [
        ("mag phase", False, ("mag", "phase", None)),
        ("mag phase", True, ("mag", None, None)),
        ("real imag", False, ("real", None, "imag")),
        ("real imag", True, ("real", None, "imag")),
        ("mag phase real imag", True, ("mag", None, None)),
        ("real", False, ("real", None, None)),
    ],
)
def test_parts_pair_into_one_run_without_part_in_its_name(tmp_path, parts, ignore_phase, expected):
    files = {part: add_run(tmp_path, f"sub-01_run-1_part-{part}", table=False) for part in parts.split()}
    table = save_table(tmp_path / "sub-01" / "dwi" / "sub-01_run-1_dwi")
    (run,) = find_runs(tmp_path, ignore_phase=ignore_phase)
    assert (run.stem, run.problem, (run.bval, run.bvec)) == ("sub-01_run-1", None, table)
    assert (run.dwi, run.phase, run.imag) == tuple(map(files.get, expected))
    assert any("taken as phase-corrected" in warning for warning in run.warnings) == (parts == "real")


@pytest.mark.parametrize(
    ("names", "problem"),
    [
        (["sub-01_part-phase_dwi.nii.gz"], "is a phase with no magnitude"),
        (["sub-01_part-imag_dwi.nii.gz"], "has no magnitude or real part"),
        (["sub-01_dwi.nii", "sub-01_dwi.nii.gz"], "are the same run"),
        (["sub-02_dwi.nii.gz"], "names another subject or session than its folder"),
        (["sub-01_ses-a_dwi.nii.gz"], "names another subject or session than its folder"),
        (["sub-01_run-1_acq-hi_dwi.nii.gz"], "not named as BIDS requires"),
        (["sub-01_dwi.nii.gz", "sub-01_dwi.json"], "sub-01_dwi.json is not valid JSON"),
    ],
)
def test_a_faulty_run_does_not_hide_the_others(tmp_path, names, problem):
    add_run(tmp_path, "sub-02")
    (tmp_path / "sub-01" / "dwi").mkdir(parents=True)
    for name in names:
        (tmp_path / "sub-01" / "dwi" / name).write_text("content")
    faulty, sound = find_runs(tmp_path)
    assert faulty.subject == "01" and problem in faulty.problem
    assert (sound.stem, sound.problem) == ("sub-02", None)


def test_a_folder_that_cannot_be_listed_is_not_passed_over(tmp_path):
    add_run(tmp_path, "sub-01_ses-a")
    (tmp_path / "sub-01" / "ses-b").symlink_to("/unmounted/ses-b")
    (tmp_path / "sub-01" / "ses-notes.txt").write_text("no folder")
    sound, hidden = find_runs(tmp_path)
    assert (sound.problem, hidden.stem, hidden.session) == (None, "sub-01_ses-b", "b")
    assert hidden.problem.startswith(f"{tmp_path}/sub-01/ses-b cannot be read")


def test_validation_can_be_skipped(tmp_path):
    add_run(tmp_path, "sub-01_res-1.5mm")
    (tmp_path / "dataset_description.json").unlink()
    with pytest.raises(InputError, match=r"dataset_description\.json is missing.*--skip-bids-validation"):
        find_runs(tmp_path)
    assert [(run.stem, run.problem) for run in find_runs(tmp_path, validate=False)] == [
        ("sub-01_res-1.5mm", None)
    ]


@pytest.mark.parametrize("participants", [["01"], None])
def test_a_subject_may_be_a_link_to_another_disk(tmp_path, participants):
    add_run(tmp_path / "disk", "sub-01")
    add_run(tmp_path / "bids", "sub-02")
    (tmp_path / "bids" / "sub-01").symlink_to(tmp_path / "disk" / "sub-01")
    (tmp_path / "link").symlink_to(tmp_path / "bids")
    run = find_runs(tmp_path / "link", participants=participants)[0]
    assert (run.dwi, run.problem) == (tmp_path / "link/sub-01/dwi/sub-01_dwi.nii.gz", None)


def test_database_is_made_once_for_all_subjects_and_then_only_read(study, tmp_path):
    assert stems(study, participants=["01"], database_dir=tmp_path / "index") == STEMS[:3]
    (index,) = (tmp_path / "index").iterdir()
    made = index.stat().st_mtime_ns
    assert find_runs(study, database_dir=tmp_path / "index") == find_runs(study)
    assert index.stat().st_mtime_ns == made


def test_database_made_by_pybids_is_used_until_it_is_stale(tmp_path):
    root, index = tmp_path / "bids", tmp_path / "index"
    add_run(root, "sub-01")
    BIDSLayout(root, database_path=index)
    assert stems(root, database_dir=index) == ["sub-01"]
    with pytest.raises(InputError, match="is an index of"):
        find_runs(shutil.copytree(root, tmp_path / "copy"), database_dir=index)
    add_run(root, "sub-01_acq-later")
    with pytest.raises(InputError, match=r"was made before .*sub-01_acq-later_dwi.nii.gz was added"):
        find_runs(root, database_dir=index)
    (index / "layout_index.sqlite").write_text("damaged")
    with pytest.raises(InputError, match=r"cannot be used.*Remove it"):
        find_runs(root, database_dir=index)


@pytest.mark.parametrize(
    "patterns",
    ["*_desc-old_dwi.*", "# old\r\n**/dwi/*old* \r\n", "\ufeff/sub-01/dwi/*\n!sub-01_dwi.nii.gz"],
)
def test_images_that_bidsignore_lists_are_not_runs(tmp_path, patterns):
    for stem in ("sub-01", "sub-01_desc-old"):
        add_run(tmp_path, stem)
    (tmp_path / ".bidsignore").write_bytes(patterns.encode())
    assert stems(tmp_path) == ["sub-01"]


@pytest.mark.parametrize(
    ("text", "value"), [("0.08", 0.08), ("0,08", 0.08), ("80 ms", 0.08), (["8e-2"], [0.08])]
)
def test_an_echo_time_written_as_text_is_a_number(tmp_path, text, value):
    add_run(tmp_path, "sub-01")
    (tmp_path / "dwi.json").write_text(json.dumps({"EchoTime": text, "SeriesNumber": "7"}))
    assert find_runs(tmp_path)[0].metadata == {"EchoTime": value, "SeriesNumber": "7"}


def test_a_run_has_the_links_of_both_its_parts(tmp_path):
    sidecars = {
        "mag": {"B0FieldIdentifier": "a", "MultipartID": "own"},
        "phase": {"B0FieldIdentifier": ["b"], "B0FieldSource": "a", "MultipartID": "other", "Units": "rad"},
    }
    for part, sidecar in sidecars.items():
        add_run(tmp_path, f"sub-01_part-{part}")
        (tmp_path / f"part-{part}_dwi.json").write_text(json.dumps(sidecar))
    (run,) = find_runs(tmp_path)
    assert run.metadata == {"B0FieldIdentifier": ["a", "b"], "B0FieldSource": "a", "MultipartID": "own"}
