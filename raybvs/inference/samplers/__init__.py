"""The main samplers, and the registry of all. A run imports, and so compiles, only its own."""

import importlib
from typing import Any

from raybvs.errors import InputError
from raybvs.inference.chains.sampler import Sampler
from raybvs.models.families import family_named
from raybvs.settings import parse, suggest

# The class of each sampler, by name. A second class, if any, serves binary and count traits.
SAMPLERS = {
    "parni": ("inference.samplers.parni.Parni", "inference.samplers.glm_parni.GlmParni"),
    "regions": ("inference.regional.sampler.Regions",),
    "asi": ("papers.samplers.asi.Asi",),
    "arn": ("papers.samplers.asi.Arn",),
    "arni": ("papers.samplers.arni.Arni",),
    "ads": ("papers.samplers.ads.Ads",),
    "hamming-ball": ("papers.samplers.hamming_ball.HammingBall",),
    "lit": ("papers.samplers.lit.Lit",),
    "tgs": ("papers.samplers.tgs.Tgs",),
    "wtgs": ("papers.samplers.tgs.Wtgs",),
    "vc-wtgs": ("papers.samplers.tgs.VcWtgs",),
    "subset-wtgs": ("papers.samplers.subset_wtgs.SubsetWtgs",),
    "exact": ("inference.samplers.exact.Exact",),
    "olap": ("papers.samplers.olap.Olap",),
    "pseudo-prior": ("papers.samplers.pseudo_prior.PseudoPrior",),
    "spike-slab-gibbs": ("papers.samplers.spike_slab.SpikeSlabGibbs",),
    "localization": ("papers.samplers.localization.Localization",),
}


def build_sampler(name: str, options: dict[str, Any], family: str) -> Sampler:
    """Import the named sampler's class for a family, and build it from the user's options."""
    if name not in SAMPLERS:
        raise InputError(f"There is no sampler {name!r}. {suggest(name, ['auto', *SAMPLERS])}")
    module, class_name = SAMPLERS[name][0 if family_named(family).linear else -1].rsplit(".", 1)
    kind = getattr(importlib.import_module(f"raybvs.{module}"), class_name)
    options = {key.replace("-", "_"): value for key, value in options.items()}
    sampler = parse(kind, options, lambda key: f"The option {key!r} of {name}")
    sampler.check_options(name, family)
    return sampler
