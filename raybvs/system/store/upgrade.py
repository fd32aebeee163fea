"""Read the files of earlier formats as the current one would have them.

Each file says its own version, so a folder may mix them: opening changes nothing on disk, and
resuming rewrites only what it would write anyway. A new format freezes the one before in a module
like :mod:`raybvs.system.store.format1`, and adds a step here for each kind of file.
"""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import msgspec
import numpy as np

from raybvs._version import FORMAT_VERSION
from raybvs.system.store import format1, format2

Fields = dict[str, Any]
FileKind = Literal["run", "checkpoint", "design", "summary", "rotation", "scan"]
FIRST_VERSION = {"run": 1, "scan": 2}  # The format in which each kind of folder first appeared.


class _Step(NamedTuple):
    """The upgrade of one kind of file to the next version of the format.

    The old file is checked against ``schema``, and then ``apply`` converts its fields.
    """

    schema: type
    apply: Callable[[Fields], Fields] = dict  # By default the fields stay as they are.


_MISWEIGHTED = (
    "An earlier release finished this run, and gave its early draws too much weight in credible "
    "sets, intervals, top models and the model size. Its PIPs are sound. raybvs resume corrects "
    "the rest."
)


def _manifest_from_1(old: Fields) -> Fields:
    """Upgrade run.json from format 1, stating what that format left implicit."""
    old["sampler"]["enumerates"] = old["sampler"]["name"] == "exact"
    old["prior"]["size_prior"] = old["settings"]["size_prior"]
    # The sampler's option u set the prior that was sampled, but the record did not say so.
    if (u := old["sampler"]["options"].get("u")) is not None:
        odds = max(float(old["p"]) ** -u, 1e-200)
        old["prior"] |= {
            "size_prior": "bernoulli",
            "u": u,
            "expected_size": old["p"] * odds / (1 + odds),
        }
    if old["sampler"]["name"] == "parni" and old["settings"]["family"] != "gaussian":
        # Such a run's sums are counts of draws, so a resumed run must go on counting.
        old["sampler"]["options"]["rao_blackwell"] = 0.0
    strides_grew = old["sampler"]["options"]["thin"] is None and (
        old["iterations"] > old["draws"] > format1.CHUNK_DRAWS
    )
    if old["state"] == "finished" and strides_grew:
        old["warnings"].append(_MISWEIGHTED)
    # Format 1 took no value for a missing-value code, so a resumed run must not either.
    if inputs := old["inputs"]:
        inputs["missing_codes"] = ["off"]
        kept = ("dosage", "minus_nine", "encoding", "missing_codes")
        old["reading"] = {name: inputs[name] for name in kept}
    return old | {"format_version": 2, "fingerprint_version": 1, "hyperparameters": ["g"]}


def _renamed(old: Fields, **new_names: str) -> Fields:
    return {new_names.get(name, name): value for name, value in old.items()}


def _chain_from_1(old: Fields) -> Fields:
    """Upgrade a chain's state from format 1, joining its tempered copies into arrays."""
    replicas = old["replicas"]
    return {name: value for name, value in old["carried"].items() if name != "eta"} | {
        "sizes": np.array([len(replica["active"]) for replica in replicas]),
        "active": np.concatenate([replica["active"] for replica in replicas]),
        "hyperparameters": np.array([[replica["g"]] for replica in replicas]),
    }


def _checkpoint_from_1(old: Fields) -> Fields:
    adaptive = _renamed(old["adaptive"], heats="inverse_temperatures")
    if "masks" in adaptive["shared"]:  # Only an exact enumeration stores masks.
        adaptive["shared"]["hyper"] = adaptive["shared"].pop("g")[:, None].copy()
    adaptive["small"] = format1.NOTABLE
    adaptive["expansion"] = adaptive["shared"].pop("eta", np.zeros(0))
    tally = old["tally"] and _renamed(
        old["tally"],
        seen="counted",
        seen_inclusion="counted_inclusion",
        seen_effects="counted_effects",
        faint="surveyed",
    )
    return old | {
        "chains": list(map(_chain_from_1, old["chains"])),
        "adaptive": adaptive,
        "tally": tally,
    }


def _design_from_1(old: Fields) -> Fields:
    """Upgrade the stored design from format 1, leaving out what can be derived.

    The blocks keep their padding, which readers ignore.
    """
    shape, moments, arrays = old["shape"], old["moments"], old["arrays"]
    return (
        {"encoding": format1.KINDS[shape["kind"]], "blocks": old["blocks"]}
        | {name: moments[name] for name in ("mean", "sum_of_squares", "missing")}
        | {name: arrays[name] for name in ("trait", "offset", "covariates")}
        | {name: arrays[name] for name in ("prior_weights", "kept")}
    )


# The steps are keyed by the kind of file and the version that they upgrade from.
_STEPS: dict[tuple[FileKind, int], _Step] = {
    ("run", 1): _Step(format1.Manifest, _manifest_from_1),
    ("checkpoint", 1): _Step(format1.Checkpoint, _checkpoint_from_1),
    ("design", 1): _Step(format1.Design, _design_from_1),
    ("run", 2): _Step(format2.Manifest, lambda old: old | {"format_version": 3}),
    ("checkpoint", 2): _Step(format2.Checkpoint),
    ("design", 2): _Step(format2.Design),
    ("summary", 2): _Step(format2.Summary),
    ("rotation", 2): _Step(format2.Rotation),
    ("scan", 2): _Step(
        format2.Scan,
        lambda old: old | {"format_version": 3, "fingerprint_version": 2, "cuts_blocks": False},
    ),
}


def build(fields: Any, schema: Any) -> Any:
    """Convert plain values to ``schema``, checking them. Arrays pass as they are."""
    return msgspec.convert(fields, schema, dec_hook=lambda annotation, array: array)


def upgraded(kind: FileKind, version: int, fields: Fields) -> Fields:
    """The contents of a file of some version, in the current format."""
    for earlier in range(version, FORMAT_VERSION):
        schema, apply = _STEPS[kind, earlier]
        build(fields, schema)
        fields = apply(fields)
    return fields
