"""Warnings about estimates whose standard errors or degrees of freedom could not be had in full."""

import numpy as np

from longcart._common.errors import examples, warn
from longcart.fitted import findings
from longcart.fitted.tree import FittedTree


def note_missing_errors(record: FittedTree, nodes: list[int]) -> None:
    """Warn of coefficients that have an estimate but no robust standard error."""
    if record.settings.vcov != "robust":
        return
    names = record.design.terms + record.design.shared_terms
    for node in nodes:
        found = record.source.estimates(node)
        lost = np.flatnonzero(np.isnan(found.std_error) & ~np.isnan(found.beta))
        if len(lost):
            warn_of_no_error(record, node, examples((names[j] for j in lost), 6))


def warn_of_no_error(record: FittedTree, node: int, what: str) -> None:
    """Warn that `what`, such as the name of a coefficient, has no robust standard error."""
    where = f" in node {node}" if node > 1 else ""
    warn(
        f"The standard error of {what} is NaN{where}. {findings.no_error(record.site)} Merge that group with "
        "another if that makes sense, or else report the estimate without a test."
    )


def note_approximate_file(record: FittedTree, node: int) -> None:
    """Warn if a saved tree holds too little for the exact degrees of freedom of a combination."""
    found = record.source.estimates(node)
    if found.aliasing is None:
        warn(findings.APPROXIMATE)
    elif found.freedom is not None and not found.freedom.is_known:
        warn(
            "A file does not hold the robust degrees of freedom of every combination of so many "
            "coefficients, so the smallest among those used were taken. For exact ones, call refit(data)."
        )
