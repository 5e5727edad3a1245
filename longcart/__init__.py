"""Regression trees for longitudinal data, by Kundu and Harezlak's LongCART.

The names below and those of `longcart.datasets` are public. Every other module is internal.
"""

from longcart import datasets
from longcart._common.errors import LongCARTError, LongCARTWarning
from longcart._version import __version__
from longcart.api import glmm, instability_test, lmm, load, longcart
from longcart.planning import power, sample_size
from longcart.report.table import Table
from longcart.results.anova import AnovaResult
from longcart.results.effects import EffectsResult
from longcart.results.instability import InstabilityResult
from longcart.results.model import ModelResult
from longcart.results.resampled import CrossValidationResult, StabilityResult
from longcart.results.tree import TreeResult

__all__ = [
    "AnovaResult",
    "CrossValidationResult",
    "EffectsResult",
    "InstabilityResult",
    "LongCARTError",
    "LongCARTWarning",
    "ModelResult",
    "StabilityResult",
    "Table",
    "TreeResult",
    "__version__",
    "datasets",
    "glmm",
    "instability_test",
    "lmm",
    "load",
    "longcart",
    "power",
    "sample_size",
]
