"""``--nprocs``, ``--omp-nthreads`` and ``--mem-gb`` bind, and change no result."""

import json
import os
import time
from functools import partial

import pytest
from nipype import Node
from threadpoolctl import threadpool_info

from tests.workflows.app import participant, results
from tests.workflows.datasets import record, tiny


def observe_nodes(folder):
    """Have each node note when it ran, and what it and the programs it starts were allowed."""
    real = Node.run

    def observed(node, updatehash=False):
        start = time.monotonic()
        result = real(node, updatehash)
        note = {
            "name": node.name.rpartition("__")[2],
            "span": [start, time.monotonic()],
            "cores": getattr(node.inputs, "num_threads", 1),
            "mem_gb": node.mem_gb,
            "library_threads": max(pool["num_threads"] for pool in threadpool_info()),
            "program_threads": [os.environ[name] for name in ("OMP_NUM_THREADS", "MRTRIX_NTHREADS")],
        }
        (folder / f"{node.fullname}.note").write_text(json.dumps(note))
        return result

    Node.run = observed


def observed_call(bids, out, *options):
    out.mkdir()
    participant(bids, out, *options, fault=partial(observe_nodes, out))
    return [json.loads(path.read_text()) for path in out.glob("*.note")]


def most_at_once(notes, quantity):
    def in_use(moment):
        return sum(note[quantity] for note in notes if note["span"][0] <= moment < note["span"][1])

    return max(in_use(note["span"][0]) for note in notes)


def test_limits_bind_and_change_no_result(tmp_path, monkeypatch):
    monkeypatch.setenv("MRTRIX_NTHREADS", "64")
    bids = tiny(tmp_path / "bids", subjects=2)
    few_cores = observed_call(bids, tmp_path / "cores", "--nprocs", 3, "--omp-nthreads", 2)
    assert most_at_once(few_cores, "cores") <= 3
    assert {note["cores"] for note in few_cores if note["name"] == "denoise"} == {2}
    assert {(note["library_threads"], *note["program_threads"]) for note in few_cores} == {(1, "1", "1")}

    little_memory = observed_call(
        bids, tmp_path / "memory", "--nprocs", 8, "--omp-nthreads", 1, "--mem-gb", 1.1
    )
    assert most_at_once(little_memory, "mem_gb") <= 1.1
    assert results(tmp_path / "cores") == results(tmp_path / "memory")


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ("--nprocs 8 --mem-gb 16", "8 cores, 4 a step"),
        ("--nprocs 8 --mem-gb 0.9", "8 cores, 8 a step"),
        ("--nprocs 2 --omp-nthreads 8", "2 cores, 2 a step"),
    ],
)
def test_threads_get_the_cores_that_two_runs_side_by_side_leave(tmp_path, options, expected):
    assert expected in participant(
        tiny(tmp_path / "bids", runs=2), tmp_path / "out", "--dry-run", *options.split()
    )


def test_a_real_scan_needs_at_most_three_times_its_data_as_work(shared_data, tmp_path):
    participant(
        shared_data / "bids", tmp_path / "out", "--participant-label", "prisma", "-w", tmp_path / "work"
    )
    assert record(tmp_path / "out", "sub-prisma")["skipped_steps"] == []
    assert sum(path.stat().st_size for path in (tmp_path / "work").rglob("*")) <= 3 * 4 * 72 * 72 * 36 * 21
