"""One analysis: a posterior, a sampler and a seed. Many can share a source and its workers."""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from raybvs.inference.chains.sampler import Sampler
from raybvs.models.problem import Problem
from raybvs.settings import Settings
from raybvs.system.native.structs import Ints


@dataclass(frozen=True)
class Analysis:
    """Everything that, with the type of CPU, fixes every bit of a run's results."""

    problem: Problem
    sampler: Sampler
    start: Ints | None = None  # The variables that the user named as the first model.
    brief: bool = False  # Whether it is one of a scan's many, and so begins with minimal work.
    sampler_name: str = ""
    notes: tuple[str, ...] = ()  # Messages on what was chosen or changed on the user's behalf.

    @property
    def settings(self) -> Settings:
        return self.problem.settings

    @property
    def working_set(self) -> int:
        """The most variables that the working set may hold."""
        return int(min(self.sampler.working_set, self.problem.likelihood.largest_working_set))

    def stream(self, round_number: int, chain: int | None = None) -> Generator:
        """The random numbers of one chain in one round, or of the driver if ``chain`` is None.

        Each stream is derived from the seed, so a checkpoint need store no random state.
        """
        key = (round_number, 0 if chain is None else chain + 1)
        sequence = np.random.SeedSequence(self.settings.seed, spawn_key=key)
        return np.random.Generator(np.random.PCG64(sequence))
