"""A real cohort to try the package on, and seeded simulators of published designs."""

from longcart.datasets._pbc import load_pbcseq
from longcart.datasets._simulate import (
    simulate_cohort,
    simulate_fokkema_zeileis,
    simulate_paper_power,
    simulate_paper_size,
    simulate_paper_tree,
)

__all__ = [
    "load_pbcseq",
    "simulate_cohort",
    "simulate_fokkema_zeileis",
    "simulate_paper_power",
    "simulate_paper_size",
    "simulate_paper_tree",
]
