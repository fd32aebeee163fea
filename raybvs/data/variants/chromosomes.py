"""Which labels mean the same chromosome."""

import re
from collections.abc import Iterable

_PREFIX = re.compile(r"^(chr(om(osome)?)?[_.-]?)?(0+(?=\d))?")
# PLINK numbers the human sex chromosomes and mitochondria after the autosomes.
_HUMAN = {"23": "x", "24": "y", "25": "xy", "26": "mt"}
_LAST_HUMAN = 26


def plain(label: str) -> str:
    """Reduce a label to its plain form.

    ``Chr01`` becomes ``1``, as does the ``1.0`` that pandas may write, and ``chrM`` becomes ``mt``.
    """
    label = re.sub(r"^([0-9]+)\.0$", r"\1", _PREFIX.sub("", label.lower()))
    return "mt" if label == "m" else label


def meanings(labels: Iterable[str]) -> dict[str, str]:
    """What each of one file's labels stands for.

    PLINK's numbers for the human X, Y, XY and MT are autosomes in a file that also has those
    letters, or higher numbers.
    """
    plains = {label: plain(label) for label in labels}
    aliases = _HUMAN if _may_be_human(set(plains.values())) else {}
    return {label: aliases.get(name, name) for label, name in plains.items()}


def _may_be_human(names: set[str]) -> bool:
    """Whether the numbers 23 to 26 can stand for X, Y, XY and MT among these names."""
    both_ways = names & _HUMAN.keys() and names & set(_HUMAN.values())
    return not both_ways and not any(name.isdecimal() and int(name) > _LAST_HUMAN for name in names)


def spanned(label: str) -> list[str]:
    """The chromosomes of a range such as ``1-5`` or ``chr1-chr5``, or of a single label."""
    ends = [plain(end) for end in label.split("-")]
    if len(ends) == 2 and all(re.fullmatch(r"[0-9]{1,4}", end) for end in ends):
        return list(map(str, range(int(ends[0]), int(ends[1]) + 1)))
    return [plain(label)]


def selected(label: str, present: list[str]) -> list[str]:
    """The labels among those ``present`` that a user means by one label or range."""
    if label in present:
        return [other for other in present if plain(other) == plain(label)]
    wanted = set(spanned(label))
    if _may_be_human(wanted) and _may_be_human({plain(other) for other in present}):
        wanted = {_HUMAN.get(name, name) for name in wanted}
        return [other for other, name in meanings(present).items() if name in wanted]
    return [other for other in present if plain(other) in wanted]
