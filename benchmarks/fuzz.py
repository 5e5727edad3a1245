"""Fuzz the formula parser and the loader. The only exception allowed is LongCARTError.

    python -m benchmarks.fuzz [--first 0] [--runs 20000] [formula] [file]

Each case has 20 seconds and the process 4 GiB. The tests run the first few hundred cases.
"""

import argparse
import contextlib
import faulthandler
import json
import os
import random
import tempfile
import traceback
import warnings
from collections.abc import Callable, Iterable, Iterator
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

import longcart
from longcart.formula import categories, constants, contrasts, functions, transforms
from tests.cohorts import clinic
from tests.releases.program_0_1 import REFERENCE, bend, cohort

DATA = clinic(n=24).assign(flag=lambda d: d["age"] > 50)
TABLES = (
    functions.TYPED,
    transforms.LEARNING,
    categories.LEARNING,
    constants.SUMMARIES,
    contrasts.CONTRASTS,
)
CALLS = [name for table in TABLES for name in table if name[0].isalpha() and not name.startswith("np.")]
CALLS += ["np.power", "np.where", "np.mean", "np.add", "dose.clip", "dose.astype", "arm.isin", "t.between"]
COLUMNS = ["t", "dose", "age", "sex", "arm", "grade", "flag"]
CONSTANTS = [
    "0",
    "1",
    "2",
    "3",
    "-1",
    "0.5",
    "1e308",
    "1e9",
    "'f'",
    "'O'",
    "TRUE",
    "NULL",
    "Inf",
    "NA",
    "c(1, 2)",
]
CONSTANTS += ["contr.sum", "Treatment", "[]", "1:3", "c('f', 'm')"]
SIGNS = "+ - * / ^ ** : %% %/% %in% // % == != < >= & | and".split()
OPTIONS = "df knots degree levels labels ref base na.rm probs breaks intercept state out dtype".split()
ODD: list[Any] = [
    None,
    True,
    -1,
    0,
    1,
    2,
    3,
    10**6,
    10**30,
    0.5,
    -0.5,
    1e308,
    "",
    "x",
    "t",
    "np.os",
    [],
    [0],
    [[]],
    {},
]
ODD += [
    {"$float": "nan"},
    {"$float": "inf"},
    {"$float_array": []},
    {"$float_array": 1},
    {"$int_array": [[1]]},
]
ODD += [{"$str_array": ["a"]}, {"$date": "NaT"}, {"$date": "2020-01-01"}, {"$pairs": [[-1, 0]]}, {"step": 0}]


def expression(rng: random.Random, depth: int) -> str:
    kind = rng.random()
    if depth == 0 or kind < 0.25:
        return rng.choice(COLUMNS if rng.random() < 0.7 else CONSTANTS)
    if kind < 0.5:
        return (
            f"{rng.choice(['', '', '-', '!'])}({expression(rng, depth - 1)} {rng.choice(SIGNS)} "
            f"{expression(rng, depth - 1)})"
        )
    more = [
        f"{rng.choice(OPTIONS)}=" * (rng.random() < 0.3)
        + rng.choice([*CONSTANTS, expression(rng, depth - 1)])
        for _ in range(rng.choice([0, 0, 1, 1, 2]))
    ]
    return f"{rng.choice(CALLS)}({', '.join([expression(rng, depth - 1), *more])})"


def formula(rng: random.Random, folder: Path) -> None:
    text = "y ~ " + rng.choice([" + ", " * ", ":"]).join(
        expression(rng, 2) for _ in range(rng.choice([1, 1, 2]))
    )
    text += f" + ({expression(rng, 1)} {rng.choice(['|', '||'])} id)" * (rng.random() < 0.15)
    if rng.random() < 0.2:
        at = rng.randrange(len(text))
        text = text[:at] + rng.choice(["", *"()[]{}`'\",=.~|\\0é\0"]) + text[at + rng.randrange(2) :]
    fit = longcart.longcart(text, DATA, group="id", patvars="site", maxdepth=0)
    fit.summary().to_text()
    try:  # Here not even a LongCARTError will do.
        fit.save(folder / "tree.json")
        np.testing.assert_allclose(
            longcart.load(folder / "tree.json").predict(DATA), fit.predict(), 1e-7, 1e-7
        )
    except longcart.LongCARTError as error:
        raise AssertionError(text) from error


@cache
def originals() -> list[tuple[str, Any]]:
    """Files of each version, with rows to predict for."""
    paths = [*sorted(REFERENCE.glob("version*/*.json")), *sorted(REFERENCE.glob("tree-v*.json"))]
    rows = cohort()[:30]
    files = [path.read_text() for path in paths]
    with tempfile.TemporaryDirectory() as folder:
        for path in paths:
            longcart.load(path, functions={"bend": bend}).save(Path(folder, "again.json"))
            files.append(Path(folder, "again.json").read_text())
    return [(text, rows) for text in files]


def places(value: Any, rng: random.Random) -> Iterator[tuple[Any, Any]]:
    """A random path down from the top, as pairs of a container and a key."""
    while isinstance(value, dict | list) and value:
        key = rng.choice(list(value) if isinstance(value, dict) else range(len(value)))
        yield value, key
        value = value[key]


def file(rng: random.Random, folder: Path) -> None:
    text, rows = rng.choice(originals())
    content = json.loads(text)
    path = max((list(places(content, rng)) for _ in range(rng.choice([1, 2, 4]))), key=len)
    container, key = rng.choice([path[-1], rng.choice(path)])
    if rng.random() < 0.15:
        del container[key]
    else:
        container[key] = rng.choice([*ODD, [container[key]] * 2, rng.choice(list(functions.APPLIED))])
    (folder / "tree.json").write_text(json.dumps(content))
    fit = longcart.load(folder / "tree.json", functions={"bend": bend})
    uses: list[Callable[[], Any]] = [lambda: (repr(fit), fit.summary().to_text(), fit.nodes, fit.tidy())]
    uses += [lambda: fit.predict(rows), lambda: fit.prune(5).prune_path(), lambda: fit.tests().summary()]
    uses += [
        lambda: (fit.predict_interval(rows), fit.importance(), fit.methods(), fit.shared),
        lambda: fit.predict_interval(rows, kind="prediction", scale="original"),
        lambda: str(fit.slopes().heterogeneity()),
        lambda: str(fit.contrasts("node")),
        lambda: fit.table("baseline"),
        lambda: fit.table("coefficients"),
        lambda: fit.save(folder / "again.json"),
    ]
    for use in uses:
        with contextlib.suppress(longcart.LongCARTError):
            use()


def run(case: Callable[[random.Random, Path], None], seeds: Iterable[int], by_hand: bool = False) -> int:
    """The number of cases that were accepted. By hand, failures are printed and the run goes on."""
    accepted = 0
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for seed in seeds:
            if by_hand:
                faulthandler.dump_traceback_later(20, exit=True)
            try:
                case(random.Random(seed), Path(folder))
                accepted += 1
            except longcart.LongCARTError:
                pass
            except Exception as error:
                if not by_hand:
                    raise
                where = traceback.extract_tb(error.__traceback__)[-1]
                print(
                    f"seed {seed}: {error!r:.200} {error.__cause__!r:.200} at "
                    f"{os.path.basename(where.filename)}:{where.lineno}",
                    flush=True,
                )
    if by_hand:
        faulthandler.cancel_dump_traceback_later()
    return accepted


def main() -> None:
    import resource

    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--runs", type=int, default=20_000)
    parser.add_argument("cases", nargs="*", default=["formula", "file"])
    arguments = parser.parse_args()
    resource.setrlimit(resource.RLIMIT_AS, (2**32, 2**32))
    for name in arguments.cases:
        seeds = range(arguments.first, arguments.first + arguments.runs)
        print(
            f"{name}: {run({'formula': formula, 'file': file}[name], seeds, True):,} of {len(seeds):,} "
            "accepted"
        )


if __name__ == "__main__":
    main()
