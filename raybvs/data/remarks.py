"""Notes and warnings about data that are accepted."""

from dataclasses import dataclass, field


@dataclass
class Remarks:
    """Notes and warnings, without repeats.

    Both go into the account, and the warnings are repeated with the results.
    """

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def note(self, *texts: str) -> None:
        self.notes += [text for text in texts if text not in self.notes]

    def warn(self, *texts: str) -> None:
        self.warnings += [text for text in texts if text not in self.warnings]

    def adopt(self, other: "Remarks") -> None:
        self.note(*other.notes)
        self.warn(*other.warnings)


def counted(count: int, noun: str) -> str:
    """A count with its noun, such as "1 row" or "1,200 rows"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
