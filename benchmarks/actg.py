"""Check the model, tests and tree on ACTG 175 against figures from lme4, lmerTest, emmeans and dense algebra.

    python -m benchmarks.actg FILE

FILE is the trial in long form, with the columns pidnum, time and cd4. It is not distributed here.
"""

import sys
import warnings
from decimal import Decimal

import pandas as pd

import longcart

PATVARS = "gender wtkg hemo homo drugs karnof oprior z30 zprior race str2 symptom treat offtrt".split()
OPTIONS = {"group": "pidnum", "time": "time", "minsplit": 100, "minbucket": 50}
# Node: its subjects, its variable, the last value on the left, and the adjusted p-value.
SPLITS = {
    1: (2139, "offtrt", "0", "1.46e-28"),
    2: (1363, "treat", "0", "1.81e-14"),
    3: (776, "z30", "0", "1.01e-08"),
    4: (316, "str2", "0", "7.02e-07"),
    5: (1047, "str2", "0", "1.19e-08"),
    6: (364, "treat", "0", "0.0133"),
    10: (426, "wtkg", "74.48112", "0.0177"),
    11: (621, "symptom", "0", "0.0187"),
    12: (105, "wtkg", "76.2048", "0.00201"),
}


def figures(data: pd.DataFrame) -> dict[str, tuple[list[float], str]]:
    """Our figures, and those expected to their last digit."""
    model = longcart.lmm("cd4 ~ time", data, group="pidnum")
    tidy = model.tidy()[["estimate", "std_error", "df"]].to_numpy()
    patvars = "offtrt + str2 + gender + C(arms) + karnof + wtkg"
    tests = longcart.instability_test("cd4 ~ time", data, group="pidnum", patvars=patvars)
    fit = longcart.longcart("cd4 ~ time", data, patvars=PATVARS, **OPTIONS)
    arms = longcart.lmm("cd4 ~ factor(time) * factor(arms)", data, group="pidnum")
    effects = arms.contrasts(["time", "arms"], {"time": [0, 96]}).to_frame()
    found = {
        "log-likelihood, rows": ([model.llf, model.nobs], "-35133.63575 5620"),
        "intercept, SE, df": (tidy[0], "362.786395 2.841186 2786.21"),
        "time, SE, df": (tidy[1], "-0.34987111 0.03521948 3729.23"),
        # At the root of the gradient of lme4's deviance. Its default search stops at 9035.3474.
        "variances": ([model.cov_re.iloc[0, 0], model.scale], "11552.311 9035.3475"),
        "with a slope": ([longcart.lmm("cd4 ~ time + (time | pidnum)", data).llf], "-34976.016"),
        "chi-square": (tests.variables["statistic"][:4], "133.15660 93.45828 1.711578 76.77048"),
        "D": (tests.components["statistic"], "1.151485 1.867799 0.961957 1.455612"),
        "their p": (tests.variables["pvalue"][4:], "0.003731 0.057768"),
        "effects at week 96, SE, df": (
            effects[["estimate", "std_error", "df"]].to_numpy().ravel(),
            "67.224439 9.559508 3693.82 69.753447 9.535799 3692.40 54.407381 9.427691 3697.52",
        ),
        "interaction F, df": (
            arms.anova().to_frame().iloc[-1][["statistic", "df", "df_denominator"]],
            "19.57282 6 3615.25",
        ),
        "tree": ([fit.n_leaves, fit.llf], "10 -34905.935"),
    }
    for node, (n, name, last, p) in SPLITS.items():
        row, left = fit.nodes.loc[node], data["pidnum"].isin(fit.model(2 * node).random_effects.index)
        ours = [row["variable"] == name, row["n_subjects"], data.loc[left, name].max(), row["pvalue"]]
        found[f"node {node}, {name}"] = ours, f"1 {n} {last} {p}"
    return found


def main() -> None:
    warnings.simplefilter("ignore", longcart.LongCARTWarning)
    wrong = 0
    for name, (ours, expected) in figures(pd.read_csv(sys.argv[1])).items():
        pairs = zip(ours, map(Decimal, expected.split()), strict=True)
        same = all(abs(a - float(b)) <= 0.51 * 10.0 ** b.as_tuple().exponent for a, b in pairs)
        print(f"{'ok' if same else 'DIFFERS':8}{name}: {' '.join(f'{a:.11g}' for a in ours)} ({expected})")
        wrong += not same
    sys.exit(wrong)


if __name__ == "__main__":
    main()
