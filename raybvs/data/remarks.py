"""What reading has to say about the data, short of refusing them."""

from dataclasses import dataclass, field


@dataclass
class Remarks:
    """Notes go into the account. Warnings go there too, and are repeated with the results."""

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
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
