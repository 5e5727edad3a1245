"""A design in a file: each factor's steps, and the terms made of them."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from longcart._common import limits
from longcart._common.column import CATEGORY, DATE, DURATION, NUMBER
from longcart._common.errors import LongCARTError
from longcart.formula.design import Block, Design, Part, width
from longcart.formula.expression import Apply, Earlier, Expression, Read, Step
from longcart.formula.functions import APPLIED
from longcart.formula.syntax import MAX_LENGTH, Grouping
from longcart.storage.schema import build, fields, require, typed

Functions = Mapping[str, Callable[..., Any]]
MAX_STEPS = 2000
MAX_FACTORS = 2 * limits.MAX_COLUMNS


def write_design(design: Design) -> dict[str, Any]:
    plain = "formula grouping response fixed shared random offsets inputs levels outcomes".split()
    plain += ["response_levels", "group_means", "lengths"]
    factors = [{"text": text, "steps": write_steps(factor.steps)} for text, factor in design.factors.items()]
    return {key: fields(getattr(design, key)) for key in plain} | {"factors": factors}


def write_steps(steps: tuple[Step, ...]) -> list[dict[str, Any]]:
    def argument(item: Any) -> dict[str, Any]:
        return {"step": item.step} if isinstance(item, Earlier) else {"value": item}

    return [
        {"column": step.column}
        if isinstance(step, Read)
        else {
            "your_function" if step.own else "function": step.function,
            "arguments": [argument(item) for item in step.arguments],
            "options": {key: argument(item) for key, item in step.options.items()},
        }
        for step in steps
    ]


def read_design(entry: dict[str, Any], functions: Functions) -> Design:
    require(len(entry["factors"]) <= MAX_FACTORS, "its formula has too many factors")
    factors = [_factor(saved, functions) for saved in entry["factors"]]
    kinds = {
        "formula": str,
        "response": str,
        "fixed": tuple[Block, ...],
        "shared": tuple[Block, ...],
        "random": tuple[tuple[Block, ...], ...],
        "offsets": tuple[str, ...],
        "inputs": dict[str, str],
        "levels": dict[str, tuple[Any, ...]],
        "outcomes": tuple[Any, ...],
        "response_levels": dict[str, tuple[Any, ...]],
        "group_means": dict[str, tuple[str, ...]],
        "lengths": tuple[str, ...],
    }
    design = Design(
        grouping=build(Grouping, entry["grouping"]),
        factors={factor.text: factor for factor in factors},
        **{key: typed(kind, entry[key], key) for key, kind in kinds.items()},
    )
    _check_terms(design)
    return design


def _factor(saved: dict[str, Any], functions: Functions) -> Expression:
    text = typed(str, saved["text"], "text")
    require(0 < len(saved["steps"]) <= MAX_STEPS and len(text) <= MAX_LENGTH, "a factor is empty or too long")
    steps = tuple(_step(entry, place) for place, entry in enumerate(saved["steps"]))
    calls = [step for step in steps if isinstance(step, Apply)]
    for step in calls:
        if not (callable(functions.get(step.function)) if step.own else step.function in APPLIED):
            remedy = f"If you trust the call {text[:200]}, pass functions={{{step.function!r}: ...}}."
            raise LongCARTError(
                f"The saved formula calls {step.function}(), which is not a formula function, and a file "
                f"brings no code with it. {remedy if step.own else 'The file is damaged: save it again.'}"
            )
    return Expression(text, steps, {step.function: functions[step.function] for step in calls if step.own})


def _step(entry: dict[str, Any], place: int) -> Step:
    if "column" in entry:
        return Read(typed(str, entry["column"], "column"))
    own = "your_function" in entry

    def argument(item: dict[str, Any]) -> Any:
        if "step" in item:
            require(typed(int, item["step"], "step") < place, "a step of its formula uses a later one")
            return Earlier(item["step"])
        require(
            own or _is_plain(item["value"], 2), "a constant of its formula is not a number, a text or a list"
        )
        return item["value"]

    require(len(entry["arguments"]) <= limits.MAX_COLUMNS, "a step of its formula has too many arguments")
    step = Apply(
        function=typed(str, entry["your_function" if own else "function"], "function"),
        arguments=tuple(map(argument, entry["arguments"])),
        options={typed(str, key, "options"): argument(item) for key, item in entry["options"].items()},
        own=own,
    )
    require(step.inputs, "a step of its formula reads no column")
    return step


def _is_plain(value: Any, depth: int) -> bool:
    if isinstance(value, list):
        return depth > 0 and all(_is_plain(item, depth - 1) for item in value)
    return value is None or isinstance(value, str | int | float)


def _check_terms(design: Design) -> None:
    mean, random = (*design.fixed, *design.shared), [block for group in design.random for block in group]
    require(design.fixed and design.random and all(design.random), "its formula lacks its terms")
    require(all(len(block) <= MAX_FACTORS for block in (*mean, *random)), "a term has too many parts")
    require(sum(map(width, mean)) <= limits.MAX_COLUMNS, "its formula has too many columns")
    require(sum(map(width, random)) <= limits.MAX_RANDOM_EFFECTS, "it has too many random effects")
    for part in (part for block in (*mean, *random) for part in block):
        _check_part(part)
    require({design.response, *design.needs(True)} <= set(design.factors), "a term uses an unknown factor")
    require(
        set(design.reads(design.needs(True))) <= set(design.inputs), "its formula and its columns disagree"
    )
    require(
        set(design.inputs.values()) <= {NUMBER, DATE, DURATION, CATEGORY}, "a column is of an unknown kind"
    )
    require(
        all(design.inputs.get(name) == CATEGORY for name in design.levels), "its levels are not a category's"
    )
    names = design.terms + design.shared_terms
    require(len(set(names)) == len(names), "two of its terms have one name")
    require(all(len(columns) > 1 for columns in design.group_means.values()), "a mean has no groups")
    require(len(design.outcomes) in (0, 2), "its response does not have two labels")


def _check_part(part: Part) -> None:
    require(part.suffixes, f"{part.factor[:40]} has no columns")
    if part.coding is not None or part.levels:
        shape = (len(set(part.levels)), len(part.suffixes))
        fits = part.coding is not None and part.coding.shape == shape and len(part.levels) == shape[0]
        require(
            fits and (np.abs(np.asarray(part.coding)) < limits.MAX_MAGNITUDE).all(),
            f"the coding of {part.factor[:40]} is broken",
        )
