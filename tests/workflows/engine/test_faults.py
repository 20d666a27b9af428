"""What a study meets between Friday and Monday."""

import json
import os
import shutil
import signal
from types import SimpleNamespace

import psutil
import pytest

from kpca_bids.io.bids import names
from tests.workflows import faults
from tests.workflows.app import Call, is_alive, participant, results, wait_until
from tests.workflows.datasets import record, stamps, tiny, whole


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    """A dataset of one subject, and its results when nothing goes wrong."""
    folder = tmp_path_factory.mktemp("clean")
    bids, out = tiny(folder / "bids"), folder / "out"
    participant(bids, out)
    return SimpleNamespace(bids=bids, out=out, results=results(out))


def busy_call(bids, out, note):
    """Start a call and wait until a worker runs an external program. Give the call and both process ids."""
    call = Call(
        bids, out, "participant", fault=faults.before_step("mask", faults.start_program_and_wait, note)
    )
    wait_until(note.exists)
    return call, [int(pid) for pid in note.read_text().split()]


def test_a_call_killed_at_every_step_in_turn_gives_the_same_result(tmp_path):
    bids, reference, out = whole(tmp_path / "bids"), tmp_path / "reference", tmp_path / "out"
    participant(bids, reference)
    expected = results(reference)
    # Each cached step needs the one before it, and storing is never cached, so every kill is reached.
    writes = [
        *(
            "check/dwi.bvec",
            "dwi_denoised.nii.gz",
            "mask/mask.nii.gz",
            "resample/dwi.nii.gz",
        ),
        *("fit_tensor/md.nii.gz", "fit_csd/peaks.nii.gz", "_figures.json", "desc-denoised_dwi.nii.gz"),
        *("desc-preproc_dwi.json", "param-peaks_dwimap.nii.gz", "_qc.tsv", "sub-01.html"),
    ]
    for write in writes:
        participant(bids, out, "--nprocs", 1, status=-signal.SIGKILL, fault=faults.kill_app_at_write(write))
        visible = {name: content for name, content in results(out).items() if "/.partial-" not in name}
        for name in (name for name in visible if visible[name] != expected[name]):
            # A series is stored early, and its sidecar gains the measurement at the end.
            final = json.loads(expected[name])
            del final["DenoisingQuality"]
            assert json.loads(visible[name]) == final
        assert names.qc(out, "sub-01").exists() == (write == writes[-1])
    participant(bids, out)
    assert results(out) == expected
    assert (out / "sub-01.html").read_text() == (reference / "sub-01.html").read_text()
    assert not [*out.rglob(".partial-*"), *out.glob(".work")]
    logs = "".join(log.read_text() for log in out.glob("logs/*.log"))
    assert logs.count('Executing "denoise"') == 2, "once killed, once in full, and never again"


def test_a_purged_or_damaged_work_folder_is_recomputed(clean, tmp_path):
    participant(clean.bids, tmp_path, status=1, fault=faults.before_step("record", faults.fail))
    next(tmp_path.glob(".work/**/*_denoised.nii.gz")).unlink()
    next(tmp_path.glob(".work/**/*__check/result_*check.pklz")).write_bytes(b"\x1f\x8b")
    participant(clean.bids, tmp_path)
    assert results(tmp_path) == clean.results


@pytest.mark.parametrize("engine", [None, "MultiProc", "Linear"])
def test_a_killed_worker_is_reported_and_the_app_goes_on(tmp_path, engine):
    bids, out, plugin = tiny(tmp_path / "bids", subjects=2), tmp_path / "out", tmp_path / "plugin.yml"
    plugin.write_text(f"plugin: {engine}")
    fault = faults.before_step("denoise", faults.kill_worker, run="sub_01")
    text = participant(bids, out, *(["--use-plugin", plugin] if engine else []), status=1, fault=fault)
    assert "was killed, as happens when memory runs out" in text
    assert [record(out, stem)["status"] for stem in ("sub-01", "sub-02")] == ["failed", "done"]


def test_a_killed_worker_takes_its_programs_with_it(clean, tmp_path):
    call, (worker, program) = busy_call(clean.bids, tmp_path / "out", tmp_path / "note")
    os.kill(worker, signal.SIGKILL)
    assert call.wait().status == 1
    wait_until(lambda: not is_alive(program))


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT, signal.SIGKILL])
def test_a_signal_leaves_no_process_and_a_rerun_finishes(clean, tmp_path, number):
    out = tmp_path / "out"
    call, started = busy_call(clean.bids, out, tmp_path / "note")
    family = [process.pid for process in psutil.Process(call.pid).children(recursive=True)]
    assert set(started) <= set(family)
    os.kill(call.pid, number)
    ended = call.wait()
    if number != signal.SIGKILL:
        assert ended.status == 128 + number
        assert f"stopped by {number.name}" in ended.text
    wait_until(lambda: not any(map(is_alive, family)))
    participant(clean.bids, out)
    assert results(out) == clean.results


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (
            faults.disk_full_at("param-sigma_dwimap.nii.gz"),
            "No space left on device: '{}/sub-01/.partial-sub-01/sub-01/dwi/sub-01_model-noise",
        ),
        (faults.file_size_limit(20_000), "File too large"),
    ],
    ids=["output", "work"],
)
def test_a_full_disk_is_explained_and_earlier_results_stay_whole(clean, tmp_path, fault, message):
    out = shutil.copytree(clean.out, tmp_path / "out")
    text = participant(clean.bids, out, "--method", "mppca", status=1, fault=fault)
    assert message.format(out) in text
    assert "they come from an earlier call" in text
    assert results(out) == clean.results


def test_a_subject_folder_that_cannot_be_written_costs_only_that_subject(tmp_path):
    bids, out = tiny(tmp_path / "bids", subjects=2), tmp_path / "out"
    out.mkdir()
    # Permissions would not stop root.
    (out / "sub-01").write_text("in the way")
    assert f"Not a directory: '{out / 'sub-01'}" in participant(bids, out, status=1)
    assert record(out, "sub-02")["status"] == "done"


def test_jobs_share_the_output_and_work_folders(clean, tmp_path):
    bids, out = tiny(tmp_path / "bids", subjects=3), tmp_path / "out"
    selections = (["01", "02"], ["02", "03"], ["01", "02", "03"])
    calls = [
        Call(bids, out, "participant", "-w", tmp_path / "work", "--participant-label", *labels)
        for labels in selections
    ]
    ended = [call.wait() for call in calls]
    assert [end.status for end in ended] == [0, 0, 0], ended
    assert sum(end.text.count(": started") for end in ended) == 3
    assert {record(out, f"sub-0{number}")["status"] for number in (1, 2, 3)} == {"done"}
    assert clean.results.items() <= results(out).items()


def test_a_second_job_waits_for_a_subject_and_then_finds_it_finished(clean, tmp_path):
    out, note, go = tmp_path / "out", tmp_path / "note", tmp_path / "go"
    first = Call(
        clean.bids, out, "participant", fault=faults.before_step("mask", faults.wait_for_file, note, go)
    )
    wait_until(note.exists)
    second = Call(clean.bids, out, "participant")
    wait_until(lambda: "waiting for another job" in second.text)
    go.touch()
    assert first.wait().status == 0
    written = stamps(out)
    assert "0 done, 1 already finished" in second.wait().text
    assert stamps(out) == written


def test_calls_with_other_outputs_and_settings_share_a_work_folder(clean, tmp_path):
    calls = [
        Call(clean.bids, tmp_path / method, "participant", "--method", method, "-w", tmp_path / "work")
        for method in ("kpca", "mppca")
    ]
    assert [call.wait().status for call in calls] == [0, 0]
    assert results(tmp_path / "kpca") == clean.results
    assert record(tmp_path / "mppca")["method"] == "mppca"
