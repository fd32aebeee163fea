"""The size of a study, where it is stated once for the whole file and not in every row."""

import re
from typing import NamedTuple

from raybvs.data.tables.textfile import TextFile
from raybvs.errors import InputError


class Size(NamedTuple):
    """A study's effective size and its head count, which differ only for cases and controls."""

    effective: float
    people: float


def optional_text(path: str) -> str:
    """The whole text of a file, or an empty string if it cannot be read."""
    try:
        return "\n".join(chunk for _, chunk in TextFile(path).chunks())
    except InputError:
        return ""


def _size(people: float, cases: float, controls: float) -> Size | None:
    if cases and controls:
        return Size(4 / (1 / cases + 1 / controls), people or cases + controls)
    people = people or cases + controls
    return Size(people, people) if people else None


def _total(pattern: str, text: str) -> float:
    """The sum of the numbers that follow a pattern."""
    return sum(map(float, re.findall(pattern + r"['\"]?([0-9]+)", text)))


def size_in_yaml(path: str) -> Size | None:
    """The size in GWAS-SSF's FILE-meta.yaml, summed over the samples that it lists."""
    text = optional_text(f"{path}-meta.yaml")
    keys = ("sample_size", "case_count", "control_count")
    return _size(*(_total(rf"(?m)^[\s-]*{key}:\s*", text) for key in keys))


def size_in_vcf(file: TextFile, trait: str) -> Size | None:
    """The size in a GWAS-VCF's line about a trait. It counts a continuous trait's as controls."""
    _, top = next(file.chunks())
    lines = re.findall(rf"(?m)^##(?:SAMPLE|trait)=<ID={re.escape(trait)}[,>].*", top)
    keys = ("TotalSamples", "TotalCases", "TotalControls")
    return _size(*(_total(f"{key}=", "".join(lines[:1])) for key in keys))
