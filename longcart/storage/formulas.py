"""A design in a file: each factor's steps, and the terms made of them."""

from typing import Any

import numpy as np

from longcart._common import limits
from longcart._common.column import CATEGORY, DATE, DURATION, NUMBER
from longcart._common.errors import LongCARTError
from longcart.formula.covariance import FORMS, CovarianceTerm
from longcart.formula.design import Block, Design, Part, parts_of, width
from longcart.formula.expression import Apply, Earlier, Expression, Functions, Read, Step
from longcart.formula.functions import APPLIED
from longcart.formula.syntax import MAX_LENGTH, Grouping
from longcart.storage.schema import fields, require, typed

MAX_STEPS = 2000
MAX_FACTORS = 2 * limits.MAX_COLUMNS
# The saved fields of a design, in the file's order, with their types. Its factors follow them.
_FIELDS = {
    "formula": str,
    "grouping": Grouping,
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
    "covariance": CovarianceTerm | None,
}


def write_design(design: Design) -> dict[str, Any]:
    entry = {key: fields(getattr(design, key)) for key in _FIELDS}
    entry["factors"] = [
        {"text": text, "steps": write_steps(factor.steps)} for text, factor in design.factors.items()
    ]
    return entry


def write_steps(steps: tuple[Step, ...]) -> list[dict[str, Any]]:
    return [_write_step(step) for step in steps]


def _write_step(step: Step) -> dict[str, Any]:
    if isinstance(step, Read):
        return {"column": step.column}
    function_key = "your_function" if step.own else "function"
    return {
        function_key: step.function,
        "arguments": [_write_argument(item) for item in step.arguments],
        "options": {key: _write_argument(item) for key, item in step.options.items()},
    }


def _write_argument(item: object) -> dict[str, Any]:
    return {"step": item.step} if isinstance(item, Earlier) else {"value": item}


def read_design(entry: dict[str, Any], functions: Functions) -> Design:
    """Build a design from its entry, and check it. `functions` are those that the user has handed over."""
    require(len(entry["factors"]) <= MAX_FACTORS, "its formula has too many factors")
    factors = [_factor(saved, functions) for saved in entry["factors"]]
    design = Design(
        factors={factor.text: factor for factor in factors},
        **{key: typed(kind, entry[key], key) for key, kind in _FIELDS.items()},
    )
    _check_covariance(design)
    _check_terms(design)
    return design


def _check_covariance(design: Design) -> None:
    term = design.covariance
    if term is None:
        return
    problem = "its covariance term is broken"
    require(term.structure in FORMS and term.factor in design.factors, problem)
    require(len(design.factors[term.factor].steps) == 1 and design.visit_column in design.inputs, problem)
    n = len(term.visits)
    require(len(set(term.visits)) == n, problem)
    require(n <= term.form.most_visits, problem)
    require((n > 1) == term.is_scheduled, problem)
    require(term.form.takes_effects or not design.random, problem)


def _factor(saved: dict[str, Any], functions: Functions) -> Expression:
    text = typed(str, saved["text"], "text")
    require(0 < len(saved["steps"]) <= MAX_STEPS and len(text) <= MAX_LENGTH, "a factor is empty or too long")
    steps = tuple(_step(entry, place) for place, entry in enumerate(saved["steps"]))
    own = {}
    for step in steps:
        if isinstance(step, Read):
            continue
        name = step.function
        if step.own:
            if not callable(functions.get(name)):
                raise _no_code(name, f"If you trust the call {text[:200]}, pass functions={{{name!r}: ...}}.")
            own[name] = functions[name]
        elif name not in APPLIED:
            raise _no_code(name, "The file is damaged: save it again.")
    return Expression(text, steps, own)


def _no_code(function: str, remedy: str) -> LongCARTError:
    return LongCARTError(
        f"The saved formula calls {function}(), which is not a formula function, and a file brings no code "
        f"with it. {remedy}"
    )


def _step(entry: dict[str, Any], place: int) -> Step:
    """Read the step at this place in its factor, which may use only the steps before it."""
    if "column" in entry:
        return Read(typed(str, entry["column"], "column"))
    own = "your_function" in entry

    def argument(item: dict[str, Any]) -> object:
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


def _is_plain(value: object, depth: int) -> bool:
    """Tell whether a value is a number, a text or None, or lists of those nested at most `depth` deep."""
    if isinstance(value, list):
        return depth > 0 and all(_is_plain(item, depth - 1) for item in value)
    return value is None or isinstance(value, str | int | float)


def _check_terms(design: Design) -> None:
    mean = design.mean_blocks
    random = design.random_blocks
    has_random_part = (design.random or design.covariance) and all(design.random)
    require(design.fixed and has_random_part, "its formula lacks its terms")
    require(all(len(block) <= MAX_FACTORS for block in (*mean, *random)), "a term has too many parts")
    require(sum(map(width, mean)) <= limits.MAX_COLUMNS, "its formula has too many columns")
    require(sum(map(width, random)) <= limits.MAX_RANDOM_EFFECTS, "it has too many random effects")
    for part in parts_of((*mean, *random)):
        _check_part(part)
    needed = design.needs(random=True)
    require({design.response, *needed} <= set(design.factors), "a term uses an unknown factor")
    require(set(design.reads(needed)) <= set(design.inputs), "its formula and its columns disagree")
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
    problem = f"the coding of {part.factor[:40]} is broken"
    if part.coding is None:
        require(not part.levels, problem)
        return
    require(len(set(part.levels)) == len(part.levels), problem)
    require(part.coding.shape == (len(part.levels), len(part.suffixes)), problem)
    require((np.abs(part.coding) < limits.MAX_MAGNITUDE).all(), problem)
