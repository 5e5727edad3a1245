"""Migrating the content of a version 1 file to version 2."""

from typing import Any

import numpy as np

from longcart._common.column import CATEGORY
from longcart._common.kinds import ORDINAL
from longcart.storage.formulas import write_steps
from longcart.storage.version1_formula import steps_of


def migrate(content: dict[str, Any]) -> dict[str, Any]:
    """Rewrite version 1's content, which is that of one Gaussian response, as version 2's."""
    response = {
        "design": _design(content),
        "settings": _settings(content),
        "dropped": content["dropped"],
        "typical": content["typical"] | {"ticks_in_order": True, "levels": {}, "means": {}, "follows": {}},
        "fingerprint": content["fingerprint"],
        "joint": None,
        "nodes": [_numbers(node) for node in content["nodes"]],
    }
    return {
        "variables": content["variables"],
        "notes": content["notes"],
        "nodes": [node | {"focus_gain": None, "focus_check": None} for node in content["nodes"]],
        "responses": [response],
    }


def _design(content: dict[str, Any]) -> dict[str, Any]:
    design = content["design"]
    # The file has the order of a column's levels only if the column was an ordinal patvar too.
    orders: dict[str, Any] = {name: [] for name, kind in design["inputs"].items() if kind == CATEGORY}
    for variable in content["variables"]:
        if variable["kind"] == ORDINAL and variable["name"] in orders:
            orders[variable["name"]] = variable["levels"]
    factors = [
        {"text": factor["text"], "steps": write_steps(steps_of(factor, orders))}
        for factor in design["factors"]
    ]
    grouping = {"subject": design["group"], "within": None, "site": None}
    return design | {"factors": factors, "grouping": grouping, "shared": [], "levels": {}, "outcomes": []}


def _settings(content: dict[str, Any]) -> dict[str, Any]:
    saved = {key: content[key] for key in ("control", "reml", "honest", "refitted", "pruning")}
    return saved | {
        "family": "gaussian",
        "vcov": "model",
        "focus": None,
        "shared": None,
        "n_points": None,
        "responses": [],
        "reading": content["reading"] | {"cluster": None, "weights": None},
    }


def _numbers(node: dict[str, Any]) -> dict[str, Any]:
    """Migrate a node's numbers. An aliased coefficient counts as zero: the file has too little for more."""
    unknown = dict.fromkeys(("aliasing", "freedom", "site_variance", "cov_re_root"))
    return {
        "likelihood": node["likelihood"],
        "estimates": node["estimates"] | unknown | {"solution": np.nan_to_num(node["estimates"]["beta"])},
        "description": node["description"] | {"quartiles": []},
    }
