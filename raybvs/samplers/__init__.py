"""One file per algorithm, and their registry. A run imports, and so compiles, only its own."""

import importlib
from typing import Any

from raybvs.chains.sampler import Sampler
from raybvs.errors import InputError
from raybvs.likelihoods import family_named
from raybvs.settings import parse, suggest

# A second class, where there is one, is for binary and count traits.
SAMPLERS = {
    "parni": ("parni.Parni", "glm_parni.GlmParni"),
    "regions": ("regions.Regions",),
    "asi": ("asi.Asi",),
    "arn": ("asi.Arn",),
    "arni": ("arni.Arni",),
    "ads": ("ads.Ads",),
    "hamming-ball": ("hamming_ball.HammingBall",),
    "lit": ("lit.Lit",),
    "tgs": ("tgs.Tgs",),
    "wtgs": ("tgs.Wtgs",),
    "vc-wtgs": ("tgs.VcWtgs",),
    "subset-wtgs": ("subset_wtgs.SubsetWtgs",),
    "exact": ("exact.Exact",),
    "olap": ("olap.Olap",),
    "pseudo-prior": ("pseudo_prior.PseudoPrior",),
    "spike-slab-gibbs": ("spike_slab.SpikeSlabGibbs",),
    "localization": ("localization.Localization",),
}


def build_sampler(name: str, options: dict[str, Any], family: str) -> Sampler:
    if name not in SAMPLERS:
        raise InputError(f"There is no sampler {name!r}. {suggest(name, ['auto', *SAMPLERS])}")
    module, class_name = SAMPLERS[name][0 if family_named(family).linear else -1].split(".")
    kind = getattr(importlib.import_module(f"raybvs.samplers.{module}"), class_name)
    options = {key.replace("-", "_"): value for key, value in options.items()}
    sampler = parse(kind, options, lambda key: f"The option {key!r} of {name}")
    sampler.check_options(name, family)
    return sampler
