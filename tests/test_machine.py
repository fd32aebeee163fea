"""Keeping within the memory and the CPUs that are allowed."""

import raybvs
from raybvs.machine import memory
from raybvs.scoring.gram import new_gram
from raybvs.scoring.scan import Block, RowCache
from tests import problems
from tests.harness import problem_of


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
