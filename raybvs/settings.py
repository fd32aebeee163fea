"""What a user can ask for. Field names are the command's flags and `fit`'s keywords."""

import difflib
import math
import os
import re
from collections.abc import Callable, Iterable, Mapping
from typing import Annotated, Any, Literal, TypeVar

import msgspec
from msgspec import Meta, inspect

from raybvs.errors import InputError

Positive = Annotated[float, Meta(gt=0, le=1e300)]
Fraction = Annotated[float, Meta(ge=0, le=1)]
Probability = Annotated[float, Meta(gt=0, lt=1)]
Count = Annotated[int, Meta(ge=1, le=10**15)]
# The type of a flag that may be repeated. Its values are never split at commas, which a path or a
# region may contain.
Several = str | tuple[str, ...] | None

# By default a run stops when no PIP has a larger Monte Carlo error than this. Halving it makes a
# run about four times as long.
DEFAULT_PRECISION = 0.01
# The time limit in seconds if no goal is given, so that chains that mix badly do not run for ever.
DEFAULT_MAX_TIME = 3600.0
# The largest --max-size. A chain's memory and the cost of its moves grow with the square of the
# model's size.
MAX_MODEL_SIZE = 5000
# The largest --chains. Every chain has a state and a trace of its own, so a mistyped number is
# refused before it can exhaust the memory.
MAX_CHAINS = 4096
# The value of `--traits all`, which scans every column.
ALL_TRAITS = ("all",)
# The value of --missing-codes under which values are taken as they are given.
AS_GIVEN = "off"


class Options(msgspec.Struct, frozen=True, kw_only=True):
    """The base of every group of options. `parse` validates values against the fields' types."""


class Inputs(Options, frozen=True):
    """Where the data are, and which part of them to analyse."""

    data: tuple[str, ...] = ()
    pheno: Several = None
    trait: str | None = None
    covar: Several = None
    covariates: tuple[str, ...] = ()
    categorical: tuple[str, ...] = ()
    offset: str | None = None
    prior_weights: str | None = None
    kinship: str | None = None
    keep: Several = None
    remove: Several = None
    extract: Several = None
    exclude: Several = None
    chr: tuple[str, ...] = ()
    region: Several = None
    maf: Annotated[float, Meta(ge=0, le=0.5)] | None = None
    geno: Fraction | None = None
    rank_normal: bool = False
    dosage: bool = False
    minus_nine: Literal["missing", "value"] | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    id_column: tuple[str, ...] = ()
    missing_codes: tuple[str, ...] = ()
    ploidy: Annotated[int, Meta(ge=1, le=64)] | None = None
    sample: str | None = None
    map: str | None = None
    sumstats: Several = None
    columns: tuple[str, ...] = ()
    n: Annotated[float, Meta(ge=5, le=1e12)] | None = None
    in_sample: bool = False
    panel_size: Annotated[int, Meta(ge=2, le=10**12)] | None = None
    ld_variants: str | None = None
    keep_flagged: bool = False
    impute: bool = False
    # The --traits of a scan, which are neither variables nor covariates. It is no flag: a scan sets
    # it, for itself and for a run of one of its analyses.
    scanned_traits: tuple[str, ...] = ()

    @property
    def reading(self) -> dict[str, Any]:
        """The options that say what values mean, whatever the file. Prediction reuses them."""
        names = ("dosage", "minus_nine", "encoding", "id_column", "missing_codes", "ploidy")
        return {name: value for name in names if (value := getattr(self, name))}

    @property
    def named_columns(self) -> list[str]:
        """The columns that are traits, covariates or the offset, and so are not variables."""
        scanned = () if self.pheno or self.scanned_traits == ALL_TRAITS else self.scanned_traits
        names = (self.trait, *self.covariates, *self.categorical, self.offset, *scanned)
        return [name for name in names if name]

    @property
    def takes_values_as_given(self) -> bool:
        return AS_GIVEN in self.missing_codes

    def codes_for(self, column: str) -> tuple[str, ...]:
        """The codes that mean missing in a column. A code such as height=0 is for one column."""
        parts = [code.rpartition("=") for code in self.missing_codes if code != AS_GIVEN]
        return tuple(code for name, _, code in parts if name.casefold() in ("", column.casefold()))

    @property
    def variable_codes(self) -> tuple[str, ...]:
        """The codes that mean missing among the variables. The calls 0, 1 and 2 never do."""
        return tuple(code for code in self.codes_for("") if code not in ("0", "1", "2"))

    def listed(self, name: str) -> tuple[str, ...]:
        """The distinct values of a field as a tuple, whether it has none, one or several."""
        value = getattr(self, name)
        return (value,) if isinstance(value, str) else tuple(dict.fromkeys(value or ()))

    @property
    def paths(self) -> set[str]:
        """Every file that the options name."""
        return {path for name in _FILE_FIELDS for path in self.listed(name)}

    def with_paths(self, change: Callable[[str], str]) -> "Inputs":
        """A copy in which ``change`` has been applied to the path of every file."""
        changed = {
            name: change(value) if isinstance(value, str) else tuple(map(change, value))
            for name in _FILE_FIELDS
            if (value := getattr(self, name))
        }
        return msgspec.structs.replace(self, **changed)


# The fields of `Inputs` whose values are paths.
_FILE_FIELDS: tuple[str, ...] = ("data", "pheno", "covar", "prior_weights", "kinship", "sample")
_FILE_FIELDS += ("keep", "remove", "extract", "exclude", "sumstats", "ld_variants", "map")


class Scope(Options, frozen=True):
    """Which analyses a scan is made of."""

    traits: tuple[str, ...] = ()
    regions: str | None = None
    window: Annotated[int, Meta(ge=0, le=10**12)] = 1_000_000


class Settings(Options, frozen=True):
    """The model and the sampler. With the data, these fix every bit of a run."""

    family: str = "gaussian"
    slab: Literal["independent", "zellner", "mixture"] = "independent"
    g: Annotated[float, Meta(ge=1e-100, le=1e100)] | Literal["auto"] | None = None
    size_prior: Literal["beta-binomial", "bernoulli"] = "beta-binomial"
    expected_size: Positive | None = None
    max_size: Annotated[int, Meta(ge=1, le=MAX_MODEL_SIZE)] | None = None
    sigma_prior: tuple[Positive, Positive] | None = None
    standardize: bool = True
    background: bool = False
    background_share: Annotated[float, Meta(ge=0, le=0.999)] | None = None
    sampler: str = "auto"
    options: dict[str, Any] = {}
    start: str | None = None
    chains: Annotated[int, Meta(ge=1, le=MAX_CHAINS)] = 8
    warmup: Annotated[int, Meta(ge=0, le=10**15)] | None = None
    seed: Annotated[int, Meta(ge=0)] = 0

    @property
    def learns_g(self) -> bool:
        """Whether the slab's variance g is sampled, as opposed to fixed."""
        return self.g == "auto" or (self.g is None and self.slab == "mixture")


class Goal(Options, frozen=True):
    """When to stop."""

    iterations: Count | None = None
    precision: Probability | None = None
    max_time: Positive | None = None

    def __post_init__(self) -> None:
        if self.iterations is not None and self.precision is not None:
            raise InputError("Give --iterations or --precision, not both.")

    @property
    def open_ended(self) -> bool:
        """Whether the user gave neither a number of iterations nor a precision."""
        return self.iterations is None and self.precision is None

    @property
    def error(self) -> float:
        """The largest Monte Carlo error that a converged run may have."""
        return self.precision or DEFAULT_PRECISION

    @property
    def seconds(self) -> float:
        """The time limit. A run with an explicit goal has none unless the user sets one."""
        return self.max_time or (DEFAULT_MAX_TIME if self.open_ended else math.inf)


def _bytes(number: str, prefix: str | None, binary: str | None) -> float:
    """The size that the parts of a text such as "500mib" spell: "500", "m" and "i"."""
    return float(number) * (1024 if binary else 1000) ** " kmgt".index(prefix or " ")


class Resources(Options, frozen=True):
    """Where to run, and with how many CPUs and how much memory.

    None of this changes the result of a given sampler. But if the genotypes do not fit in the
    memory allowed, `--sampler auto` chooses the regional sampler, which can read them from disk. In
    that way a memory limit can change the result.
    """

    workers: Annotated[int, Meta(ge=1, le=100_000)] | None = None
    ray: str | None = None
    shards: Annotated[int, Meta(ge=0, le=100_000)] | None = None
    checkpoint_interval: Annotated[float, Meta(ge=0)] = 30.0
    memory: str | None = None

    @property
    def memory_bytes(self) -> int | None:
        if self.memory is None:
            return None
        found = re.fullmatch(r"(\d+\.?\d*) ?(?:([kmgt])(i?))?b?", self.memory.strip().lower())
        if not found or not 1e6 <= (size := _bytes(*found.groups())) < 1e18:
            raise InputError(f"--memory must be a size such as 4GB or 500MiB, not {self.memory!r}.")
        return int(size)

    def __post_init__(self) -> None:
        _ = self.memory_bytes  # This refuses a malformed size at once.
        if self.ray is not None and not re.fullmatch(r"local|auto|[^/]+:\d{1,5}", self.ray):
            raise InputError(
                f"--ray must be local, auto or HOST:PORT, not {self.ray!r}. Run the command on a "
                "node of the cluster, or submit it there as a Ray job."
            )


class Reporting(Options, frozen=True):
    """How credible sets are drawn."""

    coverage: Probability = 0.95
    min_purity: Fraction = 0.5


# The groups of options that a run takes.
RUN_GROUPS = (Inputs, Settings, Goal, Resources, Reporting)

O = TypeVar("O", bound=Options)  # noqa: E741


def flag(name: str) -> str:
    """How a field is spelled on the command line."""
    return "--" + name.replace("_", "-")


def suggest(name: str, known: Iterable[str]) -> str:
    """A sentence that points from a name that is not known to those that are."""
    known = list(known)
    if close := difflib.get_close_matches(name, known[:10_000], n=1):
        return f"Did you mean {close[0]!r}?"
    return "Choose from: " + ", ".join(known[:20]) + (", …" if len(known) > 20 else ".")


def parse(kind: type[O], values: Mapping[str, Any], spell: Any = flag) -> O:
    """Validate ``values``, which may be text, as the fields of ``kind``.

    A value of None leaves the default. ``spell`` turns a field's name into the one that messages
    use.
    """
    fields = {field.name: field.type for field in msgspec.structs.fields(kind)}
    parsed = {}
    for name, value in values.items():
        if name not in fields:
            raise InputError(f"{spell(name)} is not known. {suggest(name, fields)}")
        if value is not None:
            parsed[name] = _convert(value, fields[name], spell(name))
    return kind(**parsed)


def split(values: Mapping[str, Any], *kinds: type[Options]) -> list[Any]:
    """Sort keywords into the groups that own them, and return each group, validated."""
    known = [name for kind in kinds for name in kind.__struct_fields__ if name != "scanned_traits"]
    if unknown := values.keys() - known:
        name = next(iter(unknown))
        raise InputError(f"The option {name!r} is not known. {suggest(name, known)}")
    return [
        parse(kind, {name: values[name] for name in values.keys() & kind.__struct_fields__})
        for kind in kinds
    ]


def _convert(value: Any, annotation: Any, label: str) -> Any:
    """Convert a value to a field's type, or raise an error that calls the field ``label``.

    The value is first put in the form that msgspec expects, since it may be the text of a flag or
    any reasonable Python value: "a,b" for a tuple, "1e3" for a number, or "on" for a switch.
    """
    info = inspect.type_info(annotation)
    choices = getattr(info, "types", (info,))
    plain = _plain(value)
    if annotation == Several:
        items = [str(item) for item in (plain if isinstance(plain, list) else [plain])]
        plain = items[0] if len(items) == 1 else items or None
    elif any(isinstance(choice, inspect.TupleType | inspect.VarTupleType) for choice in choices):
        if isinstance(plain, str) and label != "--data":
            plain = [part.strip() for part in plain.split(",")]
        plain = [f"{k}={v}" for k, v in plain.items()] if isinstance(plain, dict) else plain
        items = plain if isinstance(plain, list) else [plain]
        plain = [str(item) if isinstance(item, int | float) else item for item in items]
    elif isinstance(choices[0], inspect.StrType):
        plain = ",".join(map(str, plain)) if isinstance(plain, list) else str(plain)
    elif isinstance(plain, str) and re.fullmatch(r"[-+]?[\d.]*\d\.?(e[-+]?\d+)?", plain, re.I):
        plain = int(plain) if plain.lstrip("+-").isdigit() else _float_or_text(plain)
    elif isinstance(choices[0], inspect.BoolType):
        plain = {"on": True, "yes": True, "off": False, "no": False}.get(str(plain), plain)
    elif isinstance(plain, bool) and isinstance(choices[0], inspect.LiteralType):
        plain = "on" if plain else "off"
    try:
        return msgspec.convert(plain, annotation, strict=False)
    except msgspec.ValidationError:
        expected = " or ".join(filter(None, map(_describe, choices)))
        raise InputError(f"{label} must be {expected}, not {value!r}.") from None


def _float_or_text(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _plain(value: Any) -> Any:
    """Replace NumPy values and paths by the built-in types that they stand for."""
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    return value.tolist() if hasattr(value, "tolist") else value


def _describe(info: Any) -> str:
    """Say in words which values a type allows, for an error message."""
    if isinstance(info, inspect.LiteralType):
        return " or ".join(map(repr, info.values))
    if isinstance(info, inspect.IntType | inspect.FloatType):
        bounds = {"above": info.gt, "at least": info.ge, "below": info.lt, "at most": info.le}
        limits = [f"{word} {at:g}" for word, at in bounds.items() if at is not None and at < 1e15]
        noun = "a whole number" if isinstance(info, inspect.IntType) else "a number"
        return f"{noun} {' and '.join(limits)}".strip()
    if isinstance(info, inspect.TupleType):
        return f"{len(info.item_types)} values, each {_describe(info.item_types[0])}"
    names = {inspect.BoolType: "true or false", inspect.DictType: "a dict", inspect.NoneType: ""}
    return names.get(info.__class__, "text")
