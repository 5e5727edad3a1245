"""What a tree, a model and a set of tests print as."""

import numpy as np

from longcart._common.column import CATEGORY
from longcart._common.errors import count
from longcart._common.kinds import CONTINUOUS, NOMINAL, ORDINAL
from longcart.fitted.tree import FittedTree
from longcart.inference.comparison import Comparison
from longcart.report import frames, numbers
from longcart.report.comparison import caveat
from longcart.report.document import Column, Document, Grid, Text
from longcart.report.formats.plain import printable
from longcart.report.table import Table, one_line
from longcart.report.tables.coefficients import NOT_ESTIMABLE, correlations
from longcart.report.tables.structure import split_grid, statistic_columns, testing_note
from longcart.report.wording import Wording
from longcart.tree.grow import GrowthSettings

MOST_LEVELS = 8  # In an outline.


def outline_text(record: FittedTree) -> str:
    """The indented tree."""
    words, lines = Wording(record), [_headline(record), ""]
    for node in record.root.walk():
        line = f"{'|   ' * node.depth}[{node.id}] {words.condition(node.id, MOST_LEVELS)}"
        line += f" (n = {record.source.likelihood(node.id).n_subjects:,})"
        lines.append(line if node.children else f"{line}: {' '.join(words.equation(node.id))}")
    return "\n".join(printable(one_line(line)) for line in lines)


def outline(record: FittedTree) -> Table:
    """The same as a table."""
    words, nodes = Wording(record), list(record.root.walk())
    columns = [
        Column(
            "Node", [f"[{node.id}] {words.condition(node.id, MOST_LEVELS)}" for node in nodes], numeric=False
        ),
        Column("Subjects", [numbers.whole(record.source.likelihood(node.id).n_subjects) for node in nodes]),
        Column(
            "Fitted mean",
            ["" if node.children else " ".join(words.equation(node.id)) for node in nodes],
            numeric=False,
        ),
    ]
    return Table(
        Document(_headline(record), [Grid(columns, [node.depth for node in nodes])]), frames.nodes(record)
    )


def tree(words: Wording) -> Table:
    record, test = words.record, Comparison.with_root(words.record)
    kinds = {
        kind: [words.name(v.name) for v in record.variables if v.kind == kind]
        for kind in (CONTINUOUS, ORDINAL, NOMINAL)
    }
    blocks: list[Grid | Text] = [
        Text(f"Call: {_call(record)}", "code"),
        *_sample(record),
        *(
            Text(f"{kind.capitalize()} variables: {', '.join(names)}")
            for kind, names in kinds.items()
            if names
        ),
        Text(testing_note(record)),
        *_pruning(record),
        Text("Splits", "heading"),
        split_grid(words, 2, numbers.exact_pvalue) if record.root.children else Text("None."),
    ]
    for leaf in record.leaves:
        size = record.source.likelihood(leaf)
        blocks += [
            Text(f"Node {leaf}: {words.rule(leaf)}", "heading"),
            Text(
                f"{count(size.n_subjects, 'subject')}, {count(size.n_obs, 'row')}; stopped: "
                f"{record.nodes[leaf].stopped}"
            ),
            *_estimates(words, leaf),
        ]
    root, gamma = record.source.likelihood(1), numbers.fixed(record.gamma, 2)
    blocks += [
        Text("Whole tree (ML)", "heading"),
        Text(f"Log-likelihood: {record.likelihood.loglik:.2f} (root: {root.loglik:.2f})"),
        Text(f"AIC: {record.likelihood.aic:.2f} (root: {root.aic:.2f})"),
        Text(f"Improvement: {record.improvement:.2f}; per split, γ_T: {gamma}"),
        Text(f"Likelihood ratio test: χ² = {test.statistic:.2f} on {test.df} df, {_p_equals(test.pvalue)}"),
    ]
    notes = caveat(record, "These p-values ignore", "anova(nsim=999) and honest=0.5 allow for it") + list(
        record.notes
    )
    title = (
        f"LongCART tree with {count(len(record.leaves), 'subgroup')}"
        + ", REML estimates" * record.settings.reml
    )
    return Table(Document(title, blocks, notes), frames.tidy(record, record.leaves, 0.95))


def model(record: FittedTree, node: int, brief: bool = False) -> Table:
    words, fit, method = Wording(record), record.reported_likelihood(node), record.settings.method
    blocks: list[Grid | Text] = [Text(f"Formula: {record.design.formula}", "code")]
    if node == 1 and not brief:
        blocks += _sample(record)
    else:
        where = f"Node {node}, {words.rule(node)}: " * (node > 1)
        blocks.append(Text(f"{where}{count(fit.n_subjects, 'subject')}, {count(fit.n_obs, 'row')}"))
    blocks.append(Text(f"Log-likelihood: {fit.loglik:.2f}; AIC: {fit.aic:.2f}; BIC: {fit.bic:.2f}"))
    blocks += [Text(" ".join(words.equation(node)))] if brief else _estimates(words, node)
    notes = [] if brief or node == 1 else caveat(record, "These p-values ignore", "honest=0.5 allows for it")
    frame = frames.tidy(record, [node], 0.95).drop(columns="node")
    return Table(Document(f"Linear mixed model, fitted by {method}", blocks, notes), frame)


def tests(record: FittedTree, node: int, brief: bool = False) -> Table:
    words, frame, parts = Wording(record), frames.tests(record, node), frames.components(record, node)
    blocks: list[Grid | Text] = [
        Text("Null hypothesis: the coefficients are the same at every value of the variable.")
    ]
    if len(frame):
        blocks.append(Grid(statistic_columns(frame.reset_index(), 3, numbers.exact_pvalue)))
    if len(parts) and not brief:
        columns = [
            Column("Variable", list(parts["variable"]), numeric=False),
            Column("Term", list(parts["term"]), numeric=False),
            Column("D", numbers.column(parts["statistic"], 3, 1)),
            Column("p", [numbers.exact_pvalue(p) for p in parts["pvalue"]]),
            Column("Adjusted p", [numbers.exact_pvalue(p) for p in parts["pvalue_adj"]]),
        ]
        blocks += [Text("Continuous variables, by coefficient", "heading"), Grid(columns)]
    skipped = frames.skipped(record, node)
    notes = [
        f"Not tested ({why}): {', '.join(skipped.index[skipped == why])}." for why in dict.fromkeys(skipped)
    ]
    title = "Instability tests" + f" in node {node}: {words.rule(node)}" * (node > 1)
    return Table(Document(title, blocks, [testing_note(record), *notes]), frame)


def _headline(record: FittedTree) -> str:
    sizes = (
        count(len(record.leaves), "subgroup"),
        count(record.likelihood.n_subjects, "subject"),
        count(record.likelihood.n_obs, "row"),
    )
    return f"LongCART tree for {record.design.formula}: {', '.join(sizes)}"


def _p_equals(p: float) -> str:
    text = numbers.exact_pvalue(p)
    return f"p < {text[1:]}" if text[0] == "<" else f"p = {text}"


def _call(record: FittedTree) -> str:
    """A call that gives this tree, with the arguments that differ from their defaults."""
    settings, control, default = record.settings, record.settings.control, GrowthSettings()
    as_factor = [v.kind == NOMINAL and v.source != CATEGORY and len(v.levels) > 2 for v in record.variables]
    names = [f"C({v.name})" if wrap else v.name for v, wrap in zip(record.variables, as_factor, strict=True)]
    arguments: dict[str, object] = {
        "group": record.design.group,
        "time": settings.reading.time,
        "patvars": names,
    }
    arguments |= {
        k: v for k, v in vars(control).items() if v != getattr(default, k) and k not in ("seed", "focus")
    }
    arguments |= {
        "reml": settings.reml or None,
        "baseline": None if settings.reading.baseline == "strict" else settings.reading.baseline,
        "time_unit": settings.reading.time_unit,
        "honest": settings.honest,
        "seed": control.seed if control.nsim or settings.honest else None,
    }
    given = ", ".join(f"{name}={value!r}" for name, value in arguments.items() if value is not None)
    return f"longcart({record.design.formula!r}, data, {given})"


def _sample(record: FittedTree) -> list[Text]:
    used, grown, dropped = record.source.likelihood(1), record.root.likelihood, record.dropped
    line = f"Used: {count(used.n_subjects, 'subject')}, {count(used.n_obs, 'row')}"
    if not record.settings.selected:
        line += f" for the estimates; the tree was grown on {count(grown.n_subjects, 'subject')}"
        line += " beforehand" if record.settings.refitted else " apart from those"
    causes = "; ".join(f"{name} missing in {n:,}" for name, n in dropped.missing.items())
    lost = (
        f"{count(dropped.subjects, 'subject')}, {count(dropped.rows, 'row')} ({causes})"
        if dropped.rows
        else "none"
    )
    return [Text(line), Text(f"Dropped: {lost}")]


def _pruning(record: FittedTree) -> list[Text]:
    pruning = record.settings.pruning
    if pruning.overall is None:
        return []
    chosen = pruning.chosen == pruning.overall
    return [
        Text(
            f"Pruned at γ = {pruning.overall:.4g}"
            + f", chosen by {pruning.folds}-fold cross-validation" * chosen
            + "."
        )
    ]


def _estimates(words: Wording, node: int) -> list[Grid | Text]:
    """A node's coefficients and variance components."""
    found = words.record.source.estimates(node)
    estimates, errors = numbers.with_errors(found.beta, found.std_error)

    def cells(texts: list[str], aliased: str = "") -> list[str]:
        return [aliased if lost else text for text, lost in zip(texts, np.isnan(found.beta), strict=True)]

    fixed = [
        Column("Fixed effect", words.terms, numeric=False),
        Column("Estimate", cells(estimates, NOT_ESTIMABLE)),
        Column("Std. error", cells(errors)),
        Column("df", cells([numbers.fixed(df, 1) for df in found.df])),
        Column("t", cells([numbers.fixed(t, 2) for t in found.statistic])),
        Column("p", cells([numbers.exact_pvalue(p) for p in found.p_value])),
    ]
    variances = [*np.diag(found.cov_re), found.scale]
    random = [
        Column("Random effect", [*words.random_terms, "Residual"], numeric=False),
        Column("Variance", [NOT_ESTIMABLE if np.isnan(v) else numbers.short(v) for v in variances]),
        Column("SD", ["" if np.isnan(v) else numbers.short(v**0.5) for v in variances]),
    ]
    pairs = correlations(words.record, found)
    for j in sorted({j for _, j in pairs}):
        texts = [numbers.fixed(pairs[i, j], 2) if (i, j) in pairs else "" for i in range(len(variances))]
        random.append(Column(f"Corr. {words.random_terms[j]}", texts))
    flags = ["The fit did not converge."] * (not found.converged)
    flags += ["Singular fit: a variance is 0 or a correlation is ±1."] * found.singular
    return [Grid(fixed), Grid(random), *map(Text, flags)]
