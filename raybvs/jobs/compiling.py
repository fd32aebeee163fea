"""Shorten a first run by compiling its kernels in two processes.

Numba compiles on one thread. So in a first run another process makes the largest kernel, a round of
the default sampler, while this one makes the rest. Run as a script, this module is that process.
"""

import contextlib
import subprocess
import sys
from collections.abc import Iterator

import numba
import numpy as np

from raybvs.inference.rounds.loop import Recorder, run_iterations
from raybvs.models.families import family_named
from raybvs.settings import Resources, Settings
from raybvs.system.machine.cpus import local_workers
from raybvs.system.native import cache, jit


def _compile_round(family: str) -> None:
    """Compile a round of PARNI for a family, which leaves it in the shared cache."""
    from raybvs.inference.samplers.glm_parni import GlmParniChain
    from raybvs.inference.samplers.parni import ParniChain

    chain = ParniChain if family_named(family).linear else GlmParniChain
    generator = numba.typeof(np.random.default_rng())
    run_iterations.compile((chain._numba_type_, Recorder._numba_type_, generator))  # type: ignore[attr-defined]


@contextlib.contextmanager
def with_help(settings: Settings, resources: Resources) -> Iterator[None]:
    """Let a second process compile the largest kernel while the body of the block runs.

    That process starts only when this one first has to compile a kernel, so a run with a full cache
    pays nothing. It is killed when the block ends.
    """
    helpers: list[subprocess.Popen[bytes]] = []
    is_wanted = settings.sampler in ("auto", "parni") and settings.slab != "mixture"

    def start() -> None:
        if is_wanted and not helpers and local_workers(resources.workers) > 1 and cache.is_shared():
            command = [sys.executable, "-P", "-m", __name__, settings.family]
            with contextlib.suppress(OSError):  # This process then compiles the kernel itself.
                helpers.append(subprocess.Popen(command, stderr=subprocess.DEVNULL))

    try:
        with jit.observed(start):
            yield
    finally:
        for helper in helpers:
            helper.kill()
            helper.wait()


if __name__ == "__main__":
    _compile_round(sys.argv[1])
