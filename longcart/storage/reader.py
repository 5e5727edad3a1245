"""Reading a tree, and checking that it is whole."""

import json
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from longcart._errors import LongCARTError
from longcart._record import Description, Pruning, Record, Settings, Typical
from longcart.data.dataset import Dropped, Reading
from longcart.data.design import Block, Design, Part
from longcart.data.expression import Expression
from longcart.data.patvars import Variable
from longcart.instability.battery import Tests
from longcart.mixed.estimates import Estimates
from longcart.mixed.model import Likelihood
from longcart.storage.schema import build
from longcart.storage.values import FORMAT, VERSION, decode
from longcart.tree.grow import Control
from longcart.tree.node import Node, Split

Functions = Mapping[str, Callable[..., Any]]


@dataclass(frozen=True)
class Archive:
    """The nodes' numbers as they were saved."""

    nodes: dict[int, tuple[Likelihood, Estimates, Description]]
    typical: Typical
    fingerprint: str

    def likelihood(self, node: int) -> Likelihood:
        return self.nodes[node][0]

    def estimates(self, node: int) -> Estimates:
        return self.nodes[node][1]

    def description(self, node: int) -> Description:
        return self.nodes[node][2]


def load(path: str | os.PathLike[str], functions: Functions) -> Record:
    raw, name = Path(path).expanduser().read_bytes(), repr(os.fspath(path))
    foreign = f"{name} is not a saved longcart tree. load() reads the JSON files that fit.save() writes."
    try:
        content = json.loads(raw, object_hook=decode)
    except (ValueError, TypeError, OverflowError, RecursionError):
        if raw and FORMAT.encode() not in raw[:200] and not b'{"format":"longcart-tree"'.startswith(raw):
            raise LongCARTError(foreign) from None
        raise LongCARTError(
            f"{name} is cut short or damaged: it is not valid JSON. Copy or save it again."
        ) from None
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise LongCARTError(foreign)
    version = content.get("version")
    if isinstance(version, int) and version > VERSION:
        raise LongCARTError(
            f"{name} has format version {version}, and this release of longcart reads up to {VERSION}. "
            "Upgrade longcart."
        )
    try:
        _require(version == VERSION, "its version is unknown")
        return _record(content, functions)
    except LongCARTError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError, RecursionError) as error:
        problem = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise LongCARTError(f"{name} is damaged: {problem}. Copy or save it again.") from None


def _record(content: dict[str, Any], functions: Functions) -> Record:
    entries = {entry["id"]: entry for entry in content["nodes"]}

    def node(number: int) -> Node:
        entry = entries[number]
        split = entry["split"] and build(Split, entry["split"])
        children = (node(2 * number), node(2 * number + 1)) if split else ()
        tests = entry["tests"] and build(Tests, entry["tests"])
        return Node(number, build(Likelihood, entry["grown"]), tests, split, children, entry["stopped"])

    numbers = {
        k: (
            build(Likelihood, e["likelihood"]),
            build(Estimates, e["estimates"]),
            build(Description, e["description"]),
        )
        for k, e in entries.items()
    }
    settings = Settings(
        build(Control, content["control"]),
        build(Reading, content["reading"]),
        content["reml"],
        content["honest"],
        content["refitted"],
        build(Pruning, content["pruning"]),
    )
    record = Record(
        _design(content["design"], functions),
        tuple(build(Variable, entry) for entry in content["variables"]),
        settings,
        build(Dropped, content["dropped"]),
        node(1),
        Archive(numbers, build(Typical, content["typical"]), content["fingerprint"]),
        tuple(content["notes"]),
    )
    _check(record)
    return record


def _design(entry: dict[str, Any], functions: Functions) -> Design:
    def blocks(terms: list[Any]) -> tuple[Block, ...]:
        return tuple(tuple(build(Part, part) for part in block) for block in terms)

    factors = {}
    for saved in entry["factors"]:
        if lacking := [name for name in saved["functions"] if not callable(functions.get(name))]:
            raise LongCARTError(
                f"The saved formula calls {lacking[0]}(), which is not a formula function, and a file "
                f"brings no code with it. If you trust the call {saved['text']}, pass "
                f"functions={{{lacking[0]!r}: ...}}."
            )
        own = {name: functions[name] for name in saved["functions"]}
        factors[saved["text"]] = factor = Expression(saved["text"], saved["constants"], saved["states"], own)
        factor.check_calls()
    fixed, random = blocks(entry["fixed"]), tuple(blocks(group) for group in entry["random"])
    offsets = tuple(entry["offsets"])
    return Design(
        entry["formula"], entry["group"], entry["response"], factors, fixed, random, offsets, entry["inputs"]
    )


def _check(record: Record) -> None:
    design, v = record.design, len(record.variables)
    p, q = len(design.terms), len(design.random_terms)
    _require(
        set(design.reads(design.needs(True))) <= set(design.inputs), "its formula and its columns disagree"
    )
    for node in record.root.walk():
        found, tests = record.source.estimates(node.id), node.tests
        shapes = [part.shape for part in (found.beta, found.df, found.cov_root, found.cov_re)]
        _require(
            shapes == [(p,), (p,), (p, p), (q, q)],
            f"the estimates of node {node.id} do not match its formula",
        )
        _require(
            np.isfinite([found.scale, node.likelihood.aic, record.source.likelihood(node.id).aic]).all(),
            "a likelihood is not a number",
        )
        _require(
            tests is None or tests.component.shape == (v, p),
            f"the tests of node {node.id} do not match its variables",
        )
        _require(
            len(record.source.description(node.id).summaries) == v, f"node {node.id} is not fully described"
        )
        if node.split:
            _require(
                tests is not None and node.split.variable in range(v),
                f"node {node.id} splits on an unknown variable",
            )
            for value in (
                (*node.split.left, *node.split.right) if node.split.cutoff is None else [node.split.cutoff]
            ):
                record.variables[node.split.variable].label(value)


def _require(condition: Any, problem: str) -> None:
    if not condition:
        raise ValueError(problem)
