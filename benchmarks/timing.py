"""Timing calls, tracing their memory, and timing lme4."""

import shutil
import statistics
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

Row = dict[str, str]
Call = Callable[[], Any]
LMER = """
suppressMessages(library(lme4)); a <- commandArgs(TRUE); d <- read.csv(a[1])
once <- function() system.time(suppressWarnings(
  if (a[4] == "gaussian") lmer(as.formula(a[2]), d, REML = FALSE)
  else glmer(as.formula(a[2]), d, a[4])))[["elapsed"]]
cat(median(replicate(as.integer(a[3]) + 1, once())[-1]))
"""


def medians(*calls: Call, budget: float = 6.0) -> list[float]:
    """Median seconds of each call. They take turns after a warm-up, at least three times each."""
    rounds: list[list[float]] = []
    end = time.perf_counter() + budget
    while len(rounds) < 4 or time.perf_counter() < end:
        rounds.append([])
        for call in calls:
            start = time.perf_counter()
            call()
            rounds[-1].append(time.perf_counter() - start)
    return [statistics.median(times) for times in zip(*rounds[1:], strict=True)]


def peak(call: Call) -> int:
    tracemalloc.start()
    call()
    size = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return size


def lmer(data: pd.DataFrame, formula: str, repeats: int, family: str = "gaussian") -> float:
    """Median seconds of one fit, without starting R or reading the file. NaN without R and lme4."""
    if not shutil.which("Rscript"):
        return np.nan
    with tempfile.TemporaryDirectory() as folder:
        table, script = Path(folder, "data.csv"), Path(folder, "time.R")
        data.to_csv(table, index=False)
        script.write_text(LMER)
        done = subprocess.run(
            ["Rscript", script, table, formula, str(repeats), family], capture_output=True, text=True
        )
    if done.returncode:
        print(done.stderr, file=sys.stderr)
    return np.nan if done.returncode else float(done.stdout)
