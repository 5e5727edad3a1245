"""The tables of a manuscript."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from longcart._kinds import CONTINUOUS
from longcart._record import Record
from longcart.data.column import DATE, DURATION
from longcart.mixed.estimates import Estimates
from longcart.report import frames, numbers
from longcart.report.comparison import Comparison, caveat
from longcart.report.document import Column, Document, Grid
from longcart.report.table import Table
from longcart.report.wording import Wording, show

NOT_ESTIMABLE = "not estimable"
SIDE_BY_SIDE = 6  # With more subgroups than this, each gets a row and not a column.
ADJUSTMENTS = {
    "hochberg": "Hochberg",
    "holm": "Holm",
    "bonferroni": "Bonferroni",
    "sidak": "Šidák",
    "none": "no",
}
Built = tuple[Document, pd.DataFrame]


@dataclass(frozen=True)
class Style:
    """The options of `TreeResult.table`."""

    digits: int
    level: float
    stars: bool
    spread: str

    def p(self, value: float) -> str:
        return numbers.pvalue(value, self.digits) + self.mark(value)

    def mark(self, value: float) -> str:
        return numbers.stars(value) if self.stars else ""

    @property
    def key(self) -> list[str]:
        return ["* p < 0.05, ** p < 0.01, *** p < 0.001."] * self.stars


def build(kind: str, words: Wording, style: Style, caption: str | None) -> Table:
    document, frame = KINDS[kind](words, style)
    return Table(document if caption is None else replace(document, caption=str(caption)), frame)


def testing_note(record: Record) -> str:
    control = record.settings.control
    draws = "permutations" if control.test == "classic" else "sign flips"
    simulated = f", p-values from {control.nsim:,} {draws} (seed {control.seed})" * bool(control.nsim)
    adjustment = ADJUSTMENTS[control.adjust]
    return f"{control.test.capitalize()} instability tests{simulated}, with {adjustment} adjustment."


def correlations(record: Record, found: Estimates) -> dict[tuple[int, int], float]:
    """By (later, earlier) pair of random effects that may be correlated. NaN if a variance is 0."""
    group = [g for g, names in enumerate(record.design.random_groups) for _ in names]
    sd = np.sqrt(np.diag(found.cov_re))
    sd[sd == 0] = np.nan
    return {
        (i, j): found.cov_re[i, j] / (sd[i] * sd[j])
        for i in range(len(sd))
        for j in range(i)
        if group[i] == group[j]
    }


def split_grid(words: Wording, digits: int, show_p: Callable[[float], str]) -> Grid:
    record = words.record
    inner = [node for _, node in sorted(record.nodes.items()) if node.children]
    return Grid(
        [
            Column("Node", [str(node.id) for node in inner]),
            Column(
                "Subjects", [numbers.whole(record.source.likelihood(node.id).n_subjects) for node in inner]
            ),
            Column("Left", [words.condition(2 * node.id) for node in inner], numeric=False, glued=True),
            Column("Right", [words.condition(2 * node.id + 1) for node in inner], numeric=False, glued=True),
            Column("Adjusted p", [show_p(frames.split_pvalue(node)) for node in inner], glued=True),
            Column(
                "Fall in deviance", numbers.column((record.gain(node) for node in inner), digits), glued=True
            ),
        ]
    )


def test_columns(frame: pd.DataFrame, digits: int, show_p: Callable[[float], str]) -> list[Column]:
    return [
        Column("Variable", list(frame["variable"]), numeric=False),
        Column("Kind", list(frame["kind"]), numeric=False),
        Column("Subjects", [numbers.whole(n) for n in frame["n_subjects"]]),
        Column("Statistic", [numbers.fixed(value, digits) for value in frame["statistic"]]),
        Column("df", [numbers.whole(df) for df in frame["df"]]),
        Column("p", [show_p(p).rstrip("*") for p in frame["pvalue"]]),
        Column("Adjusted p", [show_p(p) for p in frame["pvalue_adj"]]),
    ]


def _shown(record: Record) -> tuple[list[int], list[str]]:
    """The whole cohort and the subgroups, with their headings."""
    nodes = list(dict.fromkeys([1, *record.leaves]))
    return nodes, ["All", *(f"Node {node}" for node in nodes[1:])]


def _rules(words: Wording) -> list[str]:
    rules = [f"Node {leaf}: {words.rule(leaf)}." for leaf in words.record.leaves if leaf > 1]
    return rules if len(rules) <= SIDE_BY_SIDE else [" ".join(rules)]


def _coefficients(words: Wording, style: Style) -> Built:
    record = words.record
    nodes, headings = _shown(record)
    frame = frames.tidy(record, nodes, style.level).assign(term=words.terms * len(nodes), effect="fixed")
    spread = f"{100 * style.level:g}% CI" if style.spread == "ci" else "SE"
    lines: list[Column] = []  # One for each quantity, with a cell for each node.
    for j, term in enumerate(words.terms):
        places, cells = words.places(j, style.digits), []
        for row in frame.iloc[j :: len(words.terms)].itertuples():
            low, high, se, estimate = (
                numbers.fixed(v, places) for v in (row.conf_low, row.conf_high, row.std_error, row.estimate)
            )
            around = f"({low}, {high})" if style.spread == "ci" else f"({se})"
            known = (estimate + style.mark(row.p_value), around, numbers.pvalue(row.p_value, style.digits))
            cells.append((NOT_ESTIMABLE, "", "") if np.isnan(row.estimate) else known)
        lines += [
            Column(head, [cell[k] for cell in cells], glued=k > 0)
            for k, head in enumerate((term, spread, "p"))
        ]

    found, names = [record.source.estimates(node) for node in nodes], words.random_terms
    variances = {f"Var({name})": [e.cov_re[k, k] for e in found] for k, name in enumerate(names)}
    pairs = {
        f"Corr({names[j]}, {names[i]})": [correlations(record, e)[i, j] for e in found]
        for i, j in correlations(record, found[0])
    }
    others = variances | pairs | {"Residual variance": [e.scale for e in found]}
    for k, (head, values) in enumerate(others.items()):
        if head in pairs:
            texts = [numbers.fixed(value, max(style.digits, 2)) for value in values]
        else:
            texts = [numbers.fixed(value, numbers.decimals([value], style.digits)) for value in values]
        lines.append(Column(head, texts, glued=0 < k < 3))
    sizes = [record.source.likelihood(node) for node in nodes]
    counts = {"Subjects": [size.n_subjects for size in sizes], "Observations": [size.n_obs for size in sizes]}
    lines += [
        Column(head, [numbers.whole(n) for n in values], glued=head != "Subjects")
        for head, values in counts.items()
    ]

    if len(record.leaves) > SIDE_BY_SIDE:
        grid = Grid([Column("Subgroup", headings, numeric=False), *lines])
    else:
        stub = Column("", [line.header for line in lines], numeric=False)
        indents = [int(k % 3 > 0 and k < 3 * len(words.terms)) for k in range(len(lines))]
        grid = Grid(
            [stub, *(Column(head, [line.cells[k] for line in lines]) for k, head in enumerate(headings))],
            indents,
        )
    extra = [
        {"node": node, "term": head, "estimate": values[k], "effect": effect}
        for effect, group in (("random", others), ("size", counts))
        for head, values in group.items()
        for k, node in enumerate(nodes)
    ]
    method = f"{record.settings.method} estimates; t tests with Satterthwaite's degrees of freedom."
    troubled = {
        "Singular fit": [e.singular for e in found],
        "Did not converge": [not e.converged for e in found],
    }
    flags = [
        f"{what}: {', '.join(np.array(headings)[where])}." for what, where in troubled.items() if any(where)
    ]
    selection = caveat(
        record, "The subgroups' intervals and p-values ignore", "honest estimates allow for it"
    )
    notes = [*_rules(words), " ".join([method, *flags, *selection]), *style.key]
    caption = f"Mixed models for {words.response}, in the whole cohort and by subgroup"
    return Document(caption, [grid], notes), pd.concat([frame, pd.DataFrame(extra)], ignore_index=True)


def _subgroups(words: Wording, style: Style) -> Built:
    record, leaves = words.record, words.record.leaves
    sizes = [record.source.likelihood(leaf) for leaf in leaves]
    rules, equations = (
        [words.rule(leaf) for leaf in leaves],
        [" ".join(words.equation(leaf, style.digits)) for leaf in leaves],
    )
    share = [size.n_subjects / record.likelihood.n_subjects for size in sizes]
    columns = [
        Column("Node", [str(leaf) for leaf in leaves]),
        Column("Rule", rules, numeric=False),
        Column(
            "Subjects",
            [f"{s.n_subjects:,} ({numbers.percent(part)})" for s, part in zip(sizes, share, strict=True)],
            glued=True,
        ),
        Column("Obs.", [numbers.whole(size.n_obs) for size in sizes], glued=True),
        Column("Fitted mean", equations, numeric=False, glued=True),
    ]
    plain = Wording(record, words.labels, "<=")
    frame = pd.DataFrame(
        {
            "rule": [plain.rule(leaf) for leaf in leaves],
            "n_subjects": [size.n_subjects for size in sizes],
            "n_obs": [size.n_obs for size in sizes],
            "equation": [equation.replace("−", "-") for equation in equations],
        },
        pd.Index(leaves, name="node"),
    )
    frame = pd.concat([frame, frames.coefficients(record).set_axis(words.terms, axis=1)], axis=1)
    return Document(f"Subgroups and their mean trajectories of {words.response}", [Grid(columns)]), frame


def _splits(words: Wording, style: Style) -> Built:
    record, plain = words.record, Wording(words.record, words.labels, "<=")
    nodes = frames.nodes(record)
    frame = nodes.loc[~nodes["leaf"], ["n_subjects", "variable", "cutoff", "pvalue", "improvement"]]
    frame = frame.assign(
        variable=[words.name(name) for name in frame["variable"]],
        left=[plain.condition(2 * node) for node in frame.index],
        right=[plain.condition(2 * node + 1) for node in frame.index],
    )
    first = (
        "Node k has the children 2k (left) and 2k + 1 (right)." if len(frame) else "The tree has no split."
    )
    notes = [f"{first} {testing_note(record)}", *style.key]
    return Document("Splits of the tree", [split_grid(words, style.digits, style.p)], notes), frame


def _tests(words: Wording, style: Style) -> Built:
    record = words.record
    parts = [frames.tests(record, node).reset_index().assign(node=node) for node in sorted(record.nodes)]
    frame = pd.concat([part for part in parts if len(part)] or parts[:1], ignore_index=True)
    frame = frame[["node", *frame.columns[:-1]]].assign(
        variable=[words.name(name) for name in frame["variable"]]
    )
    first = [
        "" if repeat else str(node)
        for node, repeat in zip(frame["node"], frame["node"].duplicated(), strict=True)
    ]
    grid = Grid([Column("Node", first), *test_columns(frame, style.digits, style.p)], stubs=2)
    largest = (
        "the largest excursion D of its score process"
        if record.settings.control.test == "classic"
        else "the largest χ² over its cuts"
    )
    notes = [
        f"{testing_note(record)} The statistic is χ² for a nominal or ordinal variable, and for a "
        f"continuous one {largest}."
    ]
    return Document("Instability tests in each node", [grid], [*notes, *style.key]), frame


def _baseline(words: Wording, style: Style) -> Built:
    record = words.record
    nodes, headings = _shown(record)
    described = [record.source.description(node) for node in nodes]
    sizes = np.array([record.source.likelihood(node).n_subjects for node in nodes])
    lines: list[tuple[str, int, list[str]]] = [("Subjects", 0, [numbers.whole(n) for n in sizes])]
    values: list[tuple[str, str, str, list[object]]] = [("", "", "subjects", list(sizes))]
    for k, variable in enumerate(record.variables):
        name, missing = words.variable(k), np.array([d.missing[k] for d in described])
        summary = np.array([d.summaries[k] for d in described]).T
        if variable.kind == CONTINUOUS:
            places, (means, sds) = numbers.decimals(summary[1, :1], style.digits), summary
            dated = variable.source == DATE
            centres = [variable.label(np.floor(m)) if dated and m == m else m for m in means]
            cells = [
                numbers.NONE
                if np.isnan(sd)
                else f"{show(m) if dated else numbers.fixed(m, places)} ({numbers.fixed(sd, places)})"
                for m, sd in zip(centres, sds, strict=True)
            ]
            unit = {DATE: "mean (SD in days)", DURATION: "mean (SD) in days"}.get(
                variable.source, "mean (SD)"
            )
            lines.append((f"{name}, {unit}", 0, cells))
            values += [(name, "", "mean", centres), (name, "", "sd", list(sds))]
        else:
            lines.append((f"{name}, n (%)", 0, [""] * len(nodes)))
            for level, counts in zip(map(show, variable.levels), summary, strict=True):
                if counts[0]:
                    shares = counts / np.where(sizes > missing, sizes - missing, np.nan)
                    lines.append(
                        (
                            level,
                            1,
                            [
                                f"{n:,} ({numbers.fixed(100 * s, 1)})"
                                for n, s in zip(counts, shares, strict=True)
                            ],
                        )
                    )
                    values += [(name, level, "n", list(counts)), (name, level, "percent", list(100 * shares))]
        if missing[0]:
            lines.append(("Missing", 1, [numbers.whole(n) for n in missing]))
        values.append((name, "", "missing", list(missing)))
    stub = Column("", [line[0] for line in lines], numeric=False)
    grid = Grid(
        [stub, *(Column(head, [line[2][k] for line in lines]) for k, head in enumerate(headings))],
        [line[1] for line in lines],
    )
    frame = pd.DataFrame(
        [[*entry[:3], *entry[3]] for entry in values], columns=["variable", "level", "statistic", *headings]
    )
    notes = [*_rules(words), "Percentages are of the subjects who have the variable."]
    return Document("Baseline characteristics, in the whole cohort and by subgroup", [grid], notes), frame


def _comparison(words: Wording, style: Style) -> Built:
    record, test = words.record, Comparison.with_root(words.record)
    frame = test.frame().assign(improvement=[np.nan, record.improvement], gamma=[np.nan, record.gamma])
    heads = {"loglik": "Log-likelihood", "aic": "AIC", "bic": "BIC", "improvement": "Improvement in AIC"}
    heads |= {"gamma": "Improvement per split, γ", "statistic": "Likelihood ratio χ²"}
    lines = {
        "Subgroups": [*map(numbers.whole, frame["n_leaves"])],
        "Parameters": [*map(numbers.whole, frame["n_params"])],
    }
    lines |= {
        head: [numbers.fixed(value, style.digits) for value in frame[key]] for key, head in heads.items()
    }
    lines |= {"df": [numbers.NONE, str(test.df)], "p": [numbers.NONE, style.p(test.pvalue)]}
    columns = [
        Column(head, [cells[k] for cells in lines.values()]) for k, head in enumerate(("Root model", "Tree"))
    ]
    notes = caveat(record, "The p-value ignores", "a permutation test allows for it") + style.key
    return Document(
        "The tree against one model for all subjects",
        [Grid([Column("", list(lines), numeric=False), *columns])],
        notes,
    ), frame


KINDS: dict[str, Callable[[Wording, Style], Built]] = {
    "coefficients": _coefficients,
    "subgroups": _subgroups,
    "splits": _splits,
    "tests": _tests,
    "baseline": _baseline,
    "comparison": _comparison,
}
