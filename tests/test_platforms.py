"""Other machines: ARM, systems without Linux's calls, file systems with no locks, new images."""

import errno
import fcntl
import os
import re
import runpy
from pathlib import Path

import llvmlite.binding as llvm
import numba
import numpy as np
import psutil
import pytest

import raybvs
from raybvs.inference.regional.chain import RegionalChain, run_passes
from raybvs.inference.rounds.loop import Recorder, run_iterations
from raybvs.inference.samplers.parni import ParniChain
from raybvs.system.machine import cgroups
from raybvs.system.native import cache, jit
from tests import problems
from tests.harness import command

GENERATOR, INTS = numba.typeof(np.random.default_rng()), numba.int64[::1]
ROUNDS = {
    run_iterations: (ParniChain._numba_type_, Recorder._numba_type_, GENERATOR),
    run_passes: (RegionalChain._numba_type_, numba.int64, INTS, INTS, GENERATOR),
}


@pytest.mark.slow
@pytest.mark.parametrize("kernel", ROUNDS, ids=["parni", "regions"])
def test_a_round_compiles_for_arm(kernel):
    uncached = numba.njit(ROUNDS[kernel], nogil=True, error_model="numpy")(kernel.py_func)
    code = uncached.inspect_llvm(ROUNDS[kernel])
    # The host's back end may have rewritten Numba's own reference counting, which is portable.
    code = code.replace("llvm.x86.atomic.sub.cc.i64", "count_down").replace(
        "i32 immarg) #", "i32) #"
    )
    assert not re.findall(r"llvm\.x86[\w.]*| asm ", code)
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    machine = llvm.Target.from_triple(triple := "arm64-apple-macosx").create_target_machine(opt=1)
    module = llvm.parse_assembly(re.sub(r'"target-(cpu|features)"="[^"]*"', "", code))
    module.triple, module.data_layout = triple, str(machine.target_data)
    assert "fmla" in machine.emit_assembly(module)


def test_a_run_needs_nothing_that_only_linux_has(monkeypatch, tmp_path):
    def absent(path, *rest):
        raise FileNotFoundError(path)

    monkeypatch.delattr(os, "sched_getaffinity", raising=False)
    monkeypatch.delattr(psutil, "RLIMIT_AS", raising=False)
    monkeypatch.setattr(cgroups, "_OWN_CGROUPS", tmp_path / "absent")
    monkeypatch.setattr("raybvs.system.store.lease.Path", lambda path: tmp_path / "absent")
    monkeypatch.setattr(
        "raybvs.system.machine.memory.ctypes", type("NoGlibc", (), {"CDLL": absent})
    )
    assert raybvs.fit(*problems.wide(p=200), out=tmp_path / "run").converged


@pytest.mark.parametrize("refusing", ["network", ""])
def test_a_cache_without_locks_moves_to_the_nodes_own_disk(refusing, monkeypatch, tmp_path):
    def flock(file, operation):
        if refusing in os.readlink(f"/proc/self/fd/{file.fileno()}"):
            raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(fcntl, "flock", flock)
    monkeypatch.setenv("RAYBVS_CACHE", str(tmp_path / "network"))
    (tmp_path / "own").mkdir()
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "own"))
    folder, is_shared = cache._place.__wrapped__()
    assert folder.is_relative_to(tmp_path / "own") and is_shared == bool(refusing)


def test_another_numba_is_refused_by_name(monkeypatch):
    monkeypatch.setattr(numba, "__version__", "0.99.0")
    with pytest.raises(raybvs.InputError, match=r"not been tried with 0\.99"):
        runpy.run_path(str(Path(jit.__file__).with_name("__init__.py")))


def test_a_ray_without_the_private_constant_is_refused_by_name(monkeypatch):
    from raybvs.jobs.execution.cluster import connection

    monkeypatch.delattr("ray._private.ray_constants.ENABLE_RAY_CLUSTER")
    with pytest.raises(raybvs.InputError, match="cannot keep --ray local to this machine"):
        connection._private_constants()


@pytest.mark.slow
def test_a_first_run_says_that_it_compiles_and_none_does_after_compile(study, tmp_path):
    empty = {"RAYBVS_CACHE": str(tmp_path / "cache")}
    assert command("compile", "--sampler", "parni", env=empty).returncode == 0
    done = command("run", study, "--out", tmp_path / "run", env=empty)
    assert done.returncode == 0 and "Compiling" not in done.stderr
    assert (
        "Compiling, which"
        in command("run", study, "--out", tmp_path / "b", "--sampler", "ads", env=empty).stderr
    )
