"""The account of a dataset: what was read, what was used, and why the rest was not."""

from typing import Literal

import msgspec

from raybvs.data.reasons import Counts
from raybvs.data.traits.covariates import Term
from raybvs.system.machine import memory

# The account names at most this many covariates, so that their list stays about a line long.
_TERMS_SHOWN = 12
# The regional sampler's memory is estimated for this many signals, since their number is unknown
# before the run. Allowing for more would overstate what most traits need.
_SIGNALS_ALLOWED_FOR = 1000


def listed_terms(terms: list[Term]) -> str:
    """The names of the intercept and the first few covariates, as one line."""
    names = ["intercept", *(term.name for term in terms[:_TERMS_SHOWN])]
    return ", ".join(names) + (", …" if len(terms) > _TERMS_SHOWN else "")


class SummaryAccount(msgspec.Struct):
    """The part of an account that only summary statistics have."""

    format: str
    n: int
    # The number of individuals in the LD panel, or 0 if the LD is the study's own.
    panel_size: float
    # The panel size that the model assumes (B). It is below the true size if the panel fits the
    # statistics worse than its size explains.
    effective_size: float
    fits_badly: bool
    units: Literal["file", "allele", "sd"]  # The units in which effects are reported.
    completed: int = 0  # How many variants were only partly measured, and have been completed.

    def lines(self) -> list[str]:
        ld = f"a panel of {self.panel_size:,.0f}" if self.panel_size else "the study's own"
        if self.effective_size < self.panel_size:
            ld += f", which fits no better than one of {self.effective_size:,.0f} would"
        units = {
            "file": "in the file's units, per copy of the effect allele",
            "allele": "in standard deviations of the trait, per copy of the effect allele",
            "sd": "in standard deviations of the trait, per standard deviation of the variant",
        }
        return [
            f"Summary statistics: {self.format}; n = {self.n:,}",
            f"LD: {ld}",
            f"Effects: {units[self.units]}",
        ]


class Account(msgspec.Struct):
    """What was read, what was used, and why the rest was not."""

    individuals: Counts
    variables: Counts
    trait: str
    covariates: list[Term]
    has_offset: bool
    storage: str
    memory_bytes: int
    notes: list[str]
    warnings: list[str] = []
    ploidy: int | None = 2  # None if the variables are not genotypes.
    summary: SummaryAccount | None = None
    model_size: int = 0  # The number of active variables or signals that memory_bytes allows for.
    disk_bytes: int = 0  # The size of the scratch file, if the matrix does not fit in memory.
    bytes_per_signal: int = 0  # The memory that each signal takes under the regional sampler.

    def allow_for(self, model_size: int, matrix_bytes: int, other_bytes: int) -> None:
        """Estimate the memory of a run whose models hold up to ``model_size`` variables."""
        self.model_size = model_size
        needed = memory.needed(matrix_bytes, self.variables.used, len(self.covariates), model_size)
        self.memory_bytes = other_bytes + needed

    def allow_for_regions(self, matrix_bytes: int, column_bytes: int, chains: int) -> None:
        """Estimate the memory of a run of the regional sampler.

        Columns add to the cost of a signal only if they have to be fetched from disk.
        """
        p = self.variables.used
        self.model_size = _SIGNALS_ALLOWED_FOR
        self.bytes_per_signal = memory.signal_bytes(column_bytes if self.disk_bytes else 0, chains)
        self.memory_bytes = matrix_bytes + memory.needed_beside(p, len(self.covariates))
        self.memory_bytes += min(self.model_size, p) * self.bytes_per_signal

    def _larger_models(self) -> str:
        """The clause that says what size of model is allowed for, and what more would cost."""
        size = f"{self.model_size:,}"
        if self.bytes_per_signal:
            more = memory.describe(self.model_size * self.bytes_per_signal)
            return f" and {size} signals; each {size} more take about {more}"
        hundred = 100 * memory.gram_row_bytes(self.variables.used)
        more = f"; each 100 more take up to {memory.describe(hundred)}" if hundred >= 10**7 else ""
        return f" and models of up to {size} variables{more}"

    def data_lines(self) -> list[str]:
        """The lines that describe the data: individuals, variables, and the trait or statistics."""
        study = [f"Trait: {self.trait}", f"Covariates: {listed_terms(self.covariates)}"]
        return [
            f"Individuals{' with LD' if self.summary else ''}: {self.individuals.describe()}",
            f"Variables: {self.variables.describe()}",
            *(self.summary.lines() if self.summary else study),
        ]

    def lines(self) -> list[str]:
        """The whole account, as it is printed."""
        needed = f"Memory needed: about {memory.describe(self.memory_bytes)}, with {self.storage}"
        lines = [*self.data_lines(), needed + (self._larger_models() if self.model_size else "")]
        if self.disk_bytes:
            size = memory.describe(self.disk_bytes)
            lines.append(f"Disk needed: {size} in TMPDIR, since the genotypes do not fit in memory")
        return [*lines, *self.notes, *(f"Warning: {text}" for text in self.warnings)]
