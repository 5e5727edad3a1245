"""Migrating the content of a version 2 file to version 3."""

import re
from typing import Any

import numpy as np

from longcart._common.arrays import Array
from longcart.formula.parsing import unquote

# Release 0.2 kept all notes together. These are the ones about the choice of the splits.
_ON_SELECTION = re.compile(
    r"Skipped as|In node|patvar|nsim=|The tree and|The split of|.*(is unstable|the classic test)"
)


def migrate(content: dict[str, Any]) -> dict[str, Any]:
    """Rewrite version 2's content as version 3's, which keeps the selection apart from the responses."""
    baseline = {variable["name"] for variable in content["variables"]}
    notes = [note for note in content["notes"] if not _ON_SELECTION.match(note)]
    leaves = [node["id"] for node in content["nodes"] if node["split"] is None]
    return content | {
        "variables": [variable | {"unwidens": False} for variable in content["variables"]],
        "selection": _selection(content),
        "nodes": [node | {"tests": _tests(node["tests"])} for node in content["nodes"]],
        "responses": [_response(response, baseline, notes, leaves) for response in content["responses"]],
    }


def _tests(tests: dict[str, Any] | None) -> dict[str, Any] | None:
    """Release 0.2 did not record whose levels were pooled."""
    return None if tests is None else tests | {"pooled": np.zeros(len(tests["status"]), dtype=int)}


def _selection(content: dict[str, Any]) -> dict[str, Any]:
    """Gather the settings that chose the splits, of which each response had a copy.

    A response that was saved alone has only the names of the others.
    """
    responses = content["responses"]
    settings = responses[0]["settings"]
    known = {
        unquote(one["design"]["response"]): {
            "formula": one["design"]["formula"],
            "family": one["settings"]["family"],
        }
        for one in responses
    }
    return {
        "control": settings["control"],
        "focus": settings["focus"],
        "focus_at": None,
        "honest": settings["honest"],
        "responses": [
            {"label": label} | known.get(label, {"formula": f"{label} ~ ...", "family": "..."})
            for label in settings["responses"] or known
        ],
        "pruning": settings["pruning"] | {"size": None},
        "notes": [note for note in content["notes"] if _ON_SELECTION.match(note)],
        "joint": [],
    }


def _response(
    response: dict[str, Any], baseline: set[str], notes: list[str], leaves: list[int]
) -> dict[str, Any]:
    nodes = [
        node | {"estimates": _estimates(node["estimates"]), "frequencies": None} for node in response["nodes"]
    ]
    settings = response["settings"]
    return response | {
        "design": response["design"]
        | {"response_levels": {}, "group_means": {}, "lengths": [], "covariance": None},
        "settings": settings
        | {"reading": settings["reading"] | {"zones": []}}
        | {"with_growers": False, "first_data": None, "both_shares": None},
        "typical": _typical(response, baseline),
        "nodes": nodes,
        "notes": [{"leaves": leaves, "notes": notes}],
        "joint": [] if response["joint"] is None else [{"leaves": leaves, "likelihood": response["joint"]}],
    }


def _estimates(estimates: dict[str, Any]) -> dict[str, Any]:
    freedom = estimates["freedom"]
    return estimates | {"freedom": None if freedom is None else freedom | {"usual": None}, "errors": None}


def _typical(response: dict[str, Any], baseline: set[str]) -> dict[str, Any]:
    """Migrate a response's typical values. `baseline` names the partitioning variables.

    Release 0.2 kept the points of the numbers that followed time, which are all that a Course needs. It let
    an offset follow time too, which is undone here. It did not look at labels, at numbers with two values, or
    at anything where time was a label. Such a column is unchecked, unless the file shows that it never
    changes within a subject.
    """
    design, typical = response["design"], response["typical"]
    in_offsets = _offset_columns(design)
    follows = {
        name: {"times": times, "values": values, "stepwise": False}
        for name, (times, values) in typical["follows"].items()
        if name not in in_offsets
    }
    looked_at = set() if any(isinstance(tick, str) for tick in typical["ticks"]) else set(typical["means"])
    cleared = {typical["time"], *looked_at, *baseline, *in_offsets, *_constant_within_subjects(response)}
    if response["nodes"][0]["estimates"]["aliasing"] is None:  # Release 0.1's trees have their own warning.
        cleared |= set(design["inputs"])
    return typical | {
        "follows": follows,
        "clashes": [],
        "sources": {name: [typical["time"]] for name in typical["follows"] if name in in_offsets},
        "unchecked": [name for name in design["inputs"] if name not in cleared],
        "n_sites": None,
    }


def _offset_columns(design: dict[str, Any]) -> set[str]:
    columns: set[str] = set()
    for factor in design["factors"]:
        if factor["text"] in design["offsets"]:
            columns.update(step["column"] for step in factor["steps"] if "column" in step)
    return columns


def _constant_within_subjects(response: dict[str, Any]) -> list[str]:
    """List the factors and two-valued numbers that the root's information shows to be baseline values.

    Take a column c whose values are a and b. If no subject has both, then (c − a)ᵀ V⁻¹ (b − c) is zero,
    since V is block-diagonal. If subjects have both, their random effects make it clearly negative.
    """
    design = response["design"]
    information = _information(response["nodes"][0]["estimates"])
    blocks = [*design["fixed"], *design["shared"]]
    if information is None or blocks[0]:  # The test needs an intercept, which is a block with no parts.
        return []
    steps = {factor["text"]: factor["steps"] for factor in design["factors"]}
    constant = []
    start = 0
    for block in blocks:
        width = int(np.prod([len(part["suffixes"]) for part in block]))
        places = range(start, start + width)
        start += width
        if len(block) != 1:
            continue
        read, *calls = steps[block[0]["factor"]]
        if any(call.get("function") != "factor" for call in calls):
            continue
        # The values that each of the block's columns can take.
        coding = block[0]["coding"]
        columns = [response["typical"]["levels"].get(read["column"], [])] if coding is None else coding.T
        if all(_never_both(information, j, set(values)) for j, values in zip(places, columns, strict=False)):
            constant.append(read["column"])
    return constant


def _information(estimates: dict[str, Any]) -> Array | None:
    """Give XᵀV⁻¹X, if the file has it and the subjects differ enough for it to tell."""
    freedom = estimates["freedom"]
    if freedom is None or np.isnan(estimates["beta"]).any():
        return None
    noise = min(estimates["scale"], 1.0) if estimates["cov_re_root"] is not None else estimates["scale"]
    if not estimates["cov_re"][0, 0] > 0.2 * noise:
        return None
    with np.errstate(all="ignore"):
        inverse_root = np.linalg.pinv(np.nan_to_num(freedom["root"], posinf=0, neginf=0))
        return inverse_root.T @ inverse_root


def _never_both(information: Array, j: int, values: set[float]) -> bool:
    """Tell whether column j of X has two values a and b, with c − a and b − c orthogonal under V⁻¹."""
    if len(values) != 2:
        return False
    a, b = values
    block = information[np.ix_([0, j], [0, j])]
    above, below = np.array([-a, 1]), np.array([b, -1])  # c − a and b − c, in terms of the intercept and c.
    with np.errstate(all="ignore"):
        size = np.sqrt((above @ block @ above) * (below @ block @ below))
        return bool(abs(above @ block @ below) < 0.01 * size)
