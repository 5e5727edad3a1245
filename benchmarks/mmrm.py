"""Check covariance terms against the figures of R's mmrm and nlme, and time them.

    python -m benchmarks.mmrm FOLDER

FOLDER holds fev.csv and bcva.csv, the example data of the mmrm package, which are not distributed here.
"""

import subprocess
import sys
import tempfile
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from tabulate import tabulate

import longcart
from benchmarks.covariances import MMRM, VARIABLES, dropout_trial
from benchmarks.timing import Call, Row, medians, peak
from longcart.datasets import load_pbcseq, simulate_cohort

FEV = "FEV1 ~ RACE + SEX + ARMCD * AVISIT"
BCVA = "BCVA_CHG ~ BCVA_BL + RACE + ARMCD * AVISIT"
# By mmrm 0.3.18: −2 log L by ML and by REML, and the effect at the first visit with its SE and df.
STRUCTURES = {
    "us": (3397.5722, 3386.4499, 3.77423, 1.07415, 145.55),
    "cs": (3536.7342, 3522.0429, 3.43768, 1.15072, 518.71),
    "csh": (3409.4557, 3398.0010, 3.66078, 1.08130, 140.88),
    "ar1": (3539.7276, 3525.0788, 3.63053, 1.15957, 505.04),
    "ar1h": (3415.6345, 3404.2192, 3.75221, 1.08133, 138.23),
    "toep": (3535.3815, 3520.6440, 3.44438, 1.15279, 506.44),
    "toeph": (3408.5695, 3397.1313, 3.58114, 1.07746, 140.67),
    "sp_exp": (3539.7276, 3525.0788, 3.63053, 1.15957, 505.04),
}
# By nlme: the log-likelihood without and with serial correlation, the correlation at one year, and the slope.
SERIAL = {"1": (-1886.819, -1604.201, 0.680, 0.09596), "years": (-1525.928, -1514.657, 0.173, 0.17059)}
LME = """
library(nlme); a <- commandArgs(TRUE); d <- read.csv(a[1]); random <- as.formula(a[2])
fit <- function() lme(log(bili) ~ years, d, random, corCAR1(form = ~ years | id), method = "ML")
cat(median(replicate(6, system.time(fit())[["elapsed"]])[-1]))
"""


def effect(fit: longcart.ModelResult, visit: str) -> list[float]:
    return (
        fit.contrasts("ARMCD", {"AVISIT": visit}).to_frame().loc[0, ["estimate", "std_error", "df"]].tolist()
    )


def figures(fev: pd.DataFrame, bcva: pd.DataFrame) -> Iterator[tuple[str, list[float], tuple[float, ...]]]:
    for name, expected in STRUCTURES.items():
        formula = f"{FEV} + {name}({'VISITN' if name == 'sp_exp' else 'AVISIT'} | USUBJID)"
        ml, reml = (longcart.lmm(formula, fev, reml=reml) for reml in (False, True))
        yield name, [-2 * ml.llf, -2 * reml.llf, *effect(reml, "VIS1")], expected
    us = partial(longcart.lmm, f"{FEV} + us(AVISIT | USUBJID)", fev, reml=True)
    yield "variances", np.diag(us().residual_cov()).tolist(), (40.554, 26.571, 14.898, 95.557)
    yield "Kenward-Roger", effect(us(vcov="kenward-roger"), "VIS1")[1:2], (1.08176,)
    yield "CR2", effect(us(vcov="robust"), "VIS1")[1:], (1.08859, 142.42)
    ml, reml = (longcart.lmm(f"{BCVA} + us(AVISIT | USUBJID)", bcva, reml=reml) for reml in (False, True))
    yield (
        "BCVA",
        [-2 * ml.llf, -2 * reml.llf, *effect(reml, "VIS10")],
        (31986.605, 32071.030, 3.07, 0.181, 662),
    )
    for random, expected in SERIAL.items():
        formula = f"log(bili) ~ years + ({random} | id)"
        plain, serial = (
            longcart.lmm(formula + more, load_pbcseq()) for more in ("", " + sp_exp(years | id)")
        )
        rho = serial.residual_cov([0, 1]).iloc[0, 1] / serial.scale
        yield f"PBC ({random} | id)", [plain.llf, serial.llf, rho, serial.params["years"]], expected


def with_errors(formula: str, data: pd.DataFrame, **options: object) -> pd.DataFrame:
    return longcart.lmm(formula, data, **options).tidy()


def on_bcva(bcva: pd.DataFrame) -> Iterator[Row]:
    rng, subject = np.random.default_rng(1), pd.factorize(bcva["USUBJID"])[0]
    data = bcva.assign(**{name: rng.random(subject.max() + 1)[subject] for name in VARIABLES})
    mmrm = f"{BCVA} + us(AVISIT | USUBJID)"
    planted = data.assign(
        BCVA_CHG=data["BCVA_CHG"] + 0.3 * data["VISITN"] * (1 * (data["a"] > 0.5) + (data["b"] > 0.5))
    )
    grow = partial(longcart.longcart, mmrm, planted, patvars=VARIABLES, reml=True, progress=False)
    calls = {
        "random intercept": partial(with_errors, f"{BCVA} + (1 | USUBJID)", data, reml=True),
        "us": partial(with_errors, mmrm, data, reml=True),
        "us, Kenward-Roger": partial(with_errors, mmrm, data, reml=True, vcov="kenward-roger"),
        "us, CR2": partial(with_errors, mmrm, data, reml=True, vcov="robust"),
        f"a tree of {grow().n_leaves} leaves": lambda: grow().tidy(),
    }
    times = medians(*calls.values())
    for name, seconds in zip(calls, times, strict=True):
        yield {"BCVA": name, "s": f"{seconds:.3g}", "random-intercept fits": f"{seconds / times[0]:.1f}"}


def on_pbc() -> Iterator[Row]:
    pbc = load_pbcseq()
    with tempfile.TemporaryDirectory() as folder:
        pbc.to_csv(Path(folder, "pbc.csv"))
        Path(folder, "time.R").write_text(LME)
        for random in SERIAL:
            (ours,) = medians(
                partial(with_errors, f"log(bili) ~ years + ({random} | id) + sp_exp(years | id)", pbc)
            )
            command = ["Rscript", "time.R", "pbc.csv", f"~ {random} | id"]
            theirs = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True).stdout
            yield {"PBC": f"({random} | id) + sp_exp", "s": f"{ours:.3g}", "lme, s": theirs}


def scale() -> Iterator[Row]:
    """Time each model at three sizes. They take turns, as a machine's speed can drift within minutes."""
    sizes = (1_000, 10_000, 100_000)
    for name in ("us", "(1 | id) + sp_exp"):
        calls = [growth_of(name, n) for n in sizes]
        before = np.full(2, np.nan)
        for n, call, seconds in zip(sizes, calls, medians(*calls), strict=True):
            now = np.array([seconds, peak(call) / 1e6])
            growth = "" if np.isnan(before[0]) else "{:.1f} and {:.1f}".format(*now / before)
            yield {
                "model": name,
                "subjects": f"{n:,}",
                "leaves": str(call().n_leaves),
                "tree, s": f"{now[0]:.3g}",
                "peak, MB": f"{now[1]:.0f}",
                "times the row above": growth,
            }
            before = now


def growth_of(name: str, n: int) -> Call:
    """Give the call that grows a tree of n subjects with this covariance."""
    if name == "us":
        formula, data, patvars = MMRM, dropout_trial(np.random.default_rng(1), n, 3.0), VARIABLES
    else:
        formula, data = "y ~ time + (1 | id) + sp_exp(time | id)", simulate_cohort(n, seed=1)
        patvars = ["b1", "b2", "u1", "u2"]
    return partial(longcart.longcart, formula, data, patvars=patvars, maxdepth=2, progress=False)


def main(folder: Path) -> None:
    warnings.simplefilter("ignore", longcart.LongCARTWarning)
    fev, bcva = pd.read_csv(folder / "fev.csv"), pd.read_csv(folder / "bcva.csv")
    for name, ours, theirs in figures(fev, bcva):
        print(name, "; ".join(f"{a:.8g} ({b})" for a, b in zip(ours, theirs, strict=True)), sep=": ")
    for rows in (on_bcva(bcva), on_pbc(), scale()):
        print(f"\n{tabulate(list(rows), 'keys', 'github', disable_numparse=True)}", flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
