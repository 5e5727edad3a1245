"""Migrating the content of a version 1 file to version 2."""

from typing import Any

import numpy as np

from longcart._common.column import CATEGORY
from longcart._common.kinds import ORDINAL
from longcart.storage.formulas import write_steps
from longcart.storage.version1_formula import steps_of


def migrate(content: dict[str, Any]) -> dict[str, Any]:
    design, typical = content["design"], content["typical"]
    orders: dict[str, Any] = {name: [] for name, kind in design["inputs"].items() if kind == CATEGORY}
    orders |= {
        v["name"]: v["levels"] for v in content["variables"] if v["kind"] == ORDINAL and v["name"] in orders
    }
    factors = [{"text": f["text"], "steps": write_steps(steps_of(f, orders))} for f in design["factors"]]
    grouping = {"subject": design["group"], "within": None, "site": None}
    settings = {key: content[key] for key in ("control", "reml", "honest", "refitted", "pruning")}
    settings |= {
        "family": "gaussian",
        "vcov": "model",
        "focus": None,
        "shared": None,
        "n_points": None,
        "responses": [],
    }
    settings["reading"] = content["reading"] | {"cluster": None, "weights": None}
    response = {
        "design": design
        | {"factors": factors, "grouping": grouping, "shared": [], "levels": {}, "outcomes": []},
        "settings": settings,
        "dropped": content["dropped"],
        "typical": typical | {"ticks_in_order": True, "levels": {}, "means": {}, "follows": {}},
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


def _numbers(node: dict[str, Any]) -> dict[str, Any]:
    """Release 0.1 counted an aliased coefficient as zero, and kept too little to do better."""
    unknown = dict.fromkeys(("aliasing", "freedom", "site_variance", "cov_re_root"))
    return {
        "likelihood": node["likelihood"],
        "estimates": node["estimates"] | unknown | {"solution": np.nan_to_num(node["estimates"]["beta"])},
        "description": node["description"] | {"quartiles": []},
    }
