"""Keeping within the memory and the CPUs that are allowed."""

import os

import pytest

import raybvs
from raybvs.data.matrices.storage import Storage
from raybvs.jobs.execution.team import open_team
from raybvs.models.scoring.blocks import Block, RowCache
from raybvs.models.scoring.gram import new_gram
from raybvs.settings import Resources
from raybvs.system.machine import cgroups, memory
from raybvs.system.machine.cpus import usable_cpus
from tests import problems
from tests.harness import problem_of, short_runs


@short_runs
def test_the_memory_estimate_allows_for_a_large_models_gram_rows():
    X, y = problems.wide(n=30, p=20_000)
    small, large = (
        raybvs.fit(X, y, expected_size=size, warmup=0, iterations=1, chains=1, start="null")
        for size in (1, 400)
    )
    extra = large.info["account"]["memory_bytes"] - small.info["account"]["memory_bytes"]
    assert extra >= 8 * 20_000 * 400


def test_cached_gram_rows_stay_within_the_memory_allowed(monkeypatch):
    problem = problem_of(*problems.wide(n=30, p=1000))
    source, gram = problem.source, new_gram(problem.source, problem.likelihood.least_squares)
    monkeypatch.setattr(memory, "row_cache_bytes", lambda size: 10 * 8000)
    monkeypatch.setattr(
        memory, "allowed", lambda: memory.needed(source.storage.nbytes, 1000, 0) + 40 * 8000
    )
    cache = RowCache(source)
    for j in range(200):
        cache.row(gram, 0, j, Block(0, 1000), size=200)
    assert len(cache._rows) == 30


@pytest.mark.parametrize(
    ("controller", "files", "allowed"),
    [
        ("", {"cpu.max": "250000 100000"}, 3),
        ("", {"cpu.max": "max 100000"}, 64),
        ("cpu,cpuacct", {"cpu.cfs_quota_us": "250000", "cpu.cfs_period_us": "100000"}, 3),
        ("cpu,cpuacct", {"cpu.cfs_quota_us": "-1", "cpu.cfs_period_us": "100000"}, 64),
    ],
)
def test_cpu_quotas_of_both_cgroup_versions(controller, files, allowed, tmp_path, monkeypatch):
    (tmp_path / controller / "job").mkdir(parents=True)
    for name, text in files.items():
        (tmp_path / controller / "job" / name).write_text(text)
    (tmp_path / "own").write_text(f"4:{controller}:/job/step\n")
    monkeypatch.setattr(cgroups, "_CGROUP_ROOT", tmp_path)
    monkeypatch.setattr(cgroups, "_OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(os, "sched_getaffinity", lambda process: range(64), raising=False)
    assert usable_cpus() == allowed


def test_no_more_threads_are_started_than_cpus_are_allowed():
    said = []
    with open_team(Storage([]), Resources(workers=5000), said.append) as team:
        assert team.threads == usable_cpus() and "--workers 5000 is more" in said[0]
