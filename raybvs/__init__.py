"""Bayesian variable selection at genome scale.

The names in ``__all__`` are the public interface. Every submodule is private.
"""

import importlib
from typing import TYPE_CHECKING, Any

from raybvs._version import __version__
from raybvs.errors import InputError, RunError

if TYPE_CHECKING:
    from raybvs.api import fit, fit_summary, open_run, open_scan, resume, scan
    from raybvs.estimator import BayesianSelector as BayesianSelector
    from raybvs.jobs.run.result import Result
    from raybvs.jobs.scan.result import Scan
    from raybvs.papers.coupling import mixing_time
    from raybvs.papers.random_design import random_design_gibbs

# BayesianSelector is public too. It is not listed, so that `import *` works without scikit-learn.
__all__ = [
    "InputError",
    "Result",
    "RunError",
    "Scan",
    "__version__",
    "fit",
    "fit_summary",
    "mixing_time",
    "open_run",
    "open_scan",
    "random_design_gibbs",
    "resume",
    "scan",
]

# The module that defines each public name. It is imported on first use, so that `raybvs --help`
# does not wait for Numba.
_MODULE_OF = {
    "BayesianSelector": "estimator",
    "Result": "jobs.run.result",
    "fit": "api",
    "fit_summary": "api",
    "mixing_time": "papers.coupling",
    "open_run": "api",
    "random_design_gibbs": "papers.random_design",
    "resume": "api",
    "scan": "api",
    "open_scan": "api",
    "Scan": "jobs.scan.result",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module 'raybvs' has no attribute {name!r}")
    return getattr(importlib.import_module(f"raybvs.{_MODULE_OF[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
