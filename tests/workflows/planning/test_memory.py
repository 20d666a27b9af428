"""The request, the scheduler and the denoiser agree on memory."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from kpca_bids.denoise import denoise
from kpca_bids.denoise.patches import slabs
from kpca_bids.io.checks import RunCheck
from kpca_bids.workflows.planning import memory
from kpca_bids.workflows.planning.run_plan import RunPlan
from kpca_bids.workflows.settings import MEMORY_SHARE, Settings

CLINICAL, LARGE = (128, 128, 60, 33), (145, 174, 145, 288)


def runs_of(shape, count=1):
    steps = ("check", "denoise", "mask", "motion", "tensor", "csd", "evidence")
    return [RunPlan(None, RunCheck("ok", shape=shape), None, "todo", steps=steps) for _ in range(count)]


def machine(nprocs, mem_gb):
    return Settings(Path(), Path(), nprocs=nprocs, mem_gb=mem_gb)


@pytest.mark.parametrize("shape", [CLINICAL, LARGE])
@pytest.mark.parametrize(("cores", "count"), [(1, 1), (16, 1), (16, 3), (2, 5), (64, 2)])
def test_a_job_can_do_with_its_request_what_it_was_sized_for(shape, cores, count):
    runs, unlimited = runs_of(shape, count), machine(cores, 1e6)
    job = replace(unlimited, mem_gb=MEMORY_SHARE * memory.job_gb(runs, unlimited))
    threads = memory.threads_a_step(runs, job)
    assert threads == min(16, max(1, cores // count))
    assert min(cores, count) * memory.peak_gb(runs[0], job, threads) <= job.mem_gb
    limit = memory.denoiser_limit_gb(runs[0], job, threads)
    assert slabs.needed_bytes(shape, threads)[0] / slabs.GB < limit
    assert limit < memory.step_gb(runs[0], "denoise", job, threads)


def test_short_memory_costs_threads_before_it_costs_the_run():
    (run,), settings = runs_of(CLINICAL), machine(16, 1.8)
    threads = memory.threads_a_step([run], settings)
    assert 1 < threads < 16
    assert memory.peak_gb(run, settings, threads) <= 1.8 < memory.peak_gb(run, settings, threads + 1)


def test_the_least_limit_is_enough_for_a_scan_whose_components_are_all_strong():
    data = np.random.default_rng(0).normal(100, 20, (16, 16, 40, 40)).astype(np.float32)
    limit = memory.denoiser_limit_gb(runs_of(data.shape)[0], machine(1, 0.5), 1)
    assert denoise(data, sigma=1.0, nthreads=1, mem_gb=limit).parameters["components"] == 40
