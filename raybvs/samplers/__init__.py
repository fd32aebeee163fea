"""One file per algorithm, and their registry. A run imports, and so compiles, only its own."""

import importlib
from typing import Any

from raybvs.chains.sampler import Sampler
from raybvs.errors import InputError
from raybvs.likelihoods import family_named
from raybvs.settings import parse, suggest

# A second class, where there is one, is for binary and count traits.
SAMPLERS = {
    "parni": ("samplers.parni.Parni", "samplers.glm_parni.GlmParni"),
    "regions": ("regional.sampler.Regions",),
    "asi": ("samplers.asi.Asi",),
    "arn": ("samplers.asi.Arn",),
    "arni": ("samplers.arni.Arni",),
    "ads": ("samplers.ads.Ads",),
    "hamming-ball": ("samplers.hamming_ball.HammingBall",),
    "lit": ("samplers.lit.Lit",),
    "tgs": ("samplers.tgs.Tgs",),
    "wtgs": ("samplers.tgs.Wtgs",),
    "vc-wtgs": ("samplers.tgs.VcWtgs",),
    "subset-wtgs": ("samplers.subset_wtgs.SubsetWtgs",),
    "exact": ("samplers.exact.Exact",),
    "olap": ("samplers.olap.Olap",),
    "pseudo-prior": ("samplers.pseudo_prior.PseudoPrior",),
    "spike-slab-gibbs": ("samplers.spike_slab.SpikeSlabGibbs",),
    "localization": ("samplers.localization.Localization",),
}


def build_sampler(name: str, options: dict[str, Any], family: str) -> Sampler:
    if name not in SAMPLERS:
        raise InputError(f"There is no sampler {name!r}. {suggest(name, ['auto', *SAMPLERS])}")
    module, class_name = SAMPLERS[name][0 if family_named(family).linear else -1].rsplit(".", 1)
    kind = getattr(importlib.import_module(f"raybvs.{module}"), class_name)
    options = {key.replace("-", "_"): value for key, value in options.items()}
    sampler = parse(kind, options, lambda key: f"The option {key!r} of {name}")
    sampler.check_options(name, family)
    return sampler
