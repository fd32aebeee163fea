"""--max-time. The tests move a clock of their own, so the machine's speed decides nothing."""

import types

import numpy as np
import pytest

import raybvs
from raybvs.inference.rounds import pool
from raybvs.inference.warmup import starts
from raybvs.jobs.execution import time_limit
from raybvs.system.native import jit
from raybvs.system.store.folder import open_folder
from tests.harness import differences, short_runs, wait_for

pytestmark = short_runs

RUN = {"chains": 2, "warmup": 100, "iterations": 3000, "options": {"thin": 1}, "sampler": "parni"}
LIMIT = 0.1  # Small, because the thread that watches the clock sleeps for real.


@pytest.fixture
def clock(monkeypatch):
    clock = types.SimpleNamespace(now=0.0, monotonic=lambda: clock.now)
    monkeypatch.setattr(time_limit, "time", clock)
    monkeypatch.setattr(jit, "time", clock)
    monkeypatch.setattr(jit, "_COMPILING", jit._Stopwatch())
    return clock


def run_out_of_time_in(owner, name, clock, monkeypatch):
    """The method goes on only once the halt has come, and must then give up by itself."""
    method = getattr(owner, name)

    def late(self, *arguments):
        clock.now += 1e6
        wait_for(lambda: self.halt[0])
        return method(self, *arguments)

    monkeypatch.setattr(owner, name, late)


def test_compiling_is_not_counted(study, clock, monkeypatch):
    run_round, compile_ = pool.Worker.run_round, jit._Dispatcher.compile

    def slow_compile(*arguments):
        clock.now += 45
        return compile_(*arguments)

    @jit.kernel
    def first_use():
        return 1

    def compiling(*arguments):
        first_use()
        return run_round(*arguments)

    monkeypatch.setattr(jit._Dispatcher, "compile", slow_compile)
    monkeypatch.setattr(pool.Worker, "run_round", compiling)
    result = raybvs.fit(study, max_time=10, **RUN)
    assert clock.now >= 45 and result.info["stopped_by"] == "iterations"


@pytest.mark.parametrize(
    ("owner", "name"),
    [(starts.Starts, "dispersed"), (pool.Worker, "run_round"), (pool.Worker, "survey")],
)
def test_every_phase_is_cut_short_and_spoils_nothing(owner, name, study, clock, tmp_path):
    raybvs.fit(study, out=tmp_path / "whole", **RUN)
    with pytest.MonkeyPatch.context() as patch, pytest.warns(UserWarning, match="too short"):
        run_out_of_time_in(owner, name, clock, patch)
        cut = raybvs.fit(study, out=tmp_path / "cut", max_time=LIMIT, **RUN)
    assert cut.info["stopped_by"] == "max_time" and cut.info["warmup"] == 0 and not cut.converged
    # The brief look that follows is cut short too, unless it is only the starts that are slow.
    assert (cut.info["draws"] > 0) == (name == "dispersed")
    np.testing.assert_array_equal(raybvs.open_run(tmp_path / "cut").pip, cut.pip)
    raybvs.resume(tmp_path / "cut")
    assert not differences(open_folder(tmp_path / "whole"), open_folder(tmp_path / "cut"))


def test_a_round_that_would_never_end_is_abandoned(study):
    result = raybvs.fit(study, max_time=LIMIT, warmup=0, options={"thin": 10**12})
    assert result.info["stopped_by"] == "max_time"
