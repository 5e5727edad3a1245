"""What a tree, a model and a set of tests print as."""

from collections.abc import Iterable

import numpy as np

from longcart import families
from longcart._common.column import CATEGORY
from longcart._common.errors import count
from longcart._common.kinds import CONTINUOUS, NOMINAL, ORDINAL
from longcart.fitted import findings, review
from longcart.fitted.tree import FittedTree
from longcart.inference.comparison import Comparison
from longcart.report import frames, numbers
from longcart.report.comparison import caveat, no_chi_square
from longcart.report.document import CellColumn, CellGrid, Document, Text
from longcart.report.formats.plain import printable
from longcart.report.table import Table, one_line
from longcart.report.tables.coefficients import correlations
from longcart.report.tables.shared import inference_note
from longcart.report.tables.structure import drivers, split_grid, statistic_columns, testing_note
from longcart.report.wording import Wording
from longcart.tree.grow import GrowthSettings

MOST_LEVELS = 8  # In an outline.


def outline_text(record: FittedTree) -> str:
    """The indented tree."""
    words, lines = Wording(record), [_headline(record), ""]
    for node in record.root.walk():
        line = f"{'|   ' * node.depth}[{node.id}] {words.condition(node.id, MOST_LEVELS)}"
        line += f" (n = {record.source.likelihood(node.id).n_subjects:,})"
        said = [] if node.children else words.leaf(node.id)
        lines += (
            [": ".join([line, *said])]
            if len(said) < 2
            else [line, *(f"{'|   ' * node.depth}    {text}" for text in said)]
        )
    return "\n".join(printable(one_line(line)) for line in lines)


def outline(record: FittedTree) -> Table:
    """The same as a table."""
    words, nodes = Wording(record), list(record.root.walk())
    columns = [
        CellColumn(
            "Node", [f"[{node.id}] {words.condition(node.id, MOST_LEVELS)}" for node in nodes], numeric=False
        ),
        CellColumn(
            "Subjects", [numbers.whole(record.source.likelihood(node.id).n_subjects) for node in nodes]
        ),
        CellColumn(
            "Effect (95% CI)" if record.selection.focus else "Fitted mean",
            ["" if node.children else "; ".join(words.leaf(node.id)) for node in nodes],
            numeric=False,
        ),
    ]
    return Table(
        Document(_headline(record), [CellGrid(columns, [node.depth for node in nodes])]), frames.nodes(record)
    )


def tree(words: Wording) -> Table:
    record = words.record
    kinds = {
        kind: [words.name(v.name) for v in record.variables if v.kind == kind]
        for kind in (CONTINUOUS, ORDINAL, NOMINAL)
    }
    blocks: list[CellGrid | Text] = [
        Text(f"Call: {_call(record)}", "code"),
        *(line for part in words.responses for line in _sample(part)),
        *(
            Text(f"{kind.capitalize()} variables: {', '.join(names)}")
            for kind, names in kinds.items()
            if names
        ),
        Text(testing_note(record)),
        *_pruning(record),
        *_other_responses(words),
        Text("Splits", "heading"),
        split_grid(words, 2, numbers.exact_pvalue) if record.root.children else Text("None."),
        *drivers(words, numbers.exact_pvalue),
    ]
    blocks += [*_leaves(words), *_whole(record)]
    notes = caveat(
        record, "These p-values ignore", "anova(nsim=999) and honest=0.5 allow for it"
    ) + review.notes(record)
    unusual = filter(_needs_inference_note, record.responses)
    notes = [*dict.fromkeys(map(inference_note, unusual)), *notes]
    title = f"LongCART tree with {count(len(record.leaves), 'subgroup')}" + ", REML estimates" * any(
        part.settings.reml for part in record.responses
    )
    return Table(Document(title, blocks, notes), frames.tidy_leaves(record, 0.95))


def _leaves(words: Wording) -> list[CellGrid | Text]:
    record, blocks = words.record, list[CellGrid | Text]()
    for leaf in record.leaves:
        size = record.source.likelihood(leaf)
        blocks += [
            Text(f"{words.node(leaf)}: {words.rule(leaf)}", "heading"),
            Text(
                f"{count(size.n_subjects, 'subject')}, {count(size.n_obs, _unit(record))}; stopped: "
                f"{record.nodes[leaf].stopped}"
            ),
            *map(Text, words.leaf(leaf) if record.selection.focus else ()),
            *(block for part in words.responses for block in _estimates(part, leaf)),
        ]
    if record.design.shared:
        own = len(words.terms)
        blocks += [
            Text("Shared by all subgroups", "heading"),
            _fixed(words, record.leaves[0], slice(own, None)),
        ]
    return blocks


def _whole(record: FittedTree) -> list[Text]:
    root, gamma = record.source.likelihood(1), numbers.fixed(record.gamma, 2)
    return [
        Text("Whole tree (ML)", "heading"),
        Text(f"Log-likelihood: {record.likelihood.loglik:.2f} (root: {root.loglik:.2f})"),
        Text(f"AIC: {record.likelihood.aic:.2f} (root: {root.aic:.2f})"),
        Text(
            f"Improvement{' in the focus' * bool(record.selection.focus)}: {record.improvement:.2f}; per "
            f"split, γ_T: {gamma}"
        ),
        Text(_test_line(Comparison.with_root(record))),
    ]


def model(record: FittedTree, node: int, brief: bool = False) -> Table:
    words, fit, method = Wording(record), record.reported_likelihood(node), record.settings.method
    blocks: list[CellGrid | Text] = [Text(f"Formula: {record.design.formula}", "code")]
    if node == 1 and not brief:
        blocks += _sample(words)
    else:
        where = f"Node {node}, {words.rule(node)}: " * (node > 1)
        blocks.append(Text(f"{where}{count(fit.n_subjects, 'subject')}, {count(fit.n_obs, 'row')}"))
    blocks.append(Text(f"Log-likelihood: {fit.loglik:.2f}; AIC: {fit.aic:.2f}; BIC: {fit.bic:.2f}"))
    blocks += [Text(" ".join(words.equation(node)))] if brief else _estimates(words, node, shared=True)
    notes = [] if brief or node == 1 else caveat(record, "These p-values ignore", "honest=0.5 allows for it")
    if not brief and _needs_inference_note(record):
        notes.append(inference_note(record))
    if not record.variables:
        notes += review.notes(record)
    frame = frames.tidy(record, [node], 0.95, shared=True).drop(columns="node")
    kind = record.family.model_word
    return Table(
        Document(f"{kind[0].upper()}{kind[1:]} mixed model, fitted by {method}", blocks, notes), frame
    )


def tests(record: FittedTree, node: int, brief: bool = False) -> Table:
    words, frame, parts = Wording(record), frames.tests(record, node), frames.components(record, node)
    blocks: list[CellGrid | Text] = [
        Text(
            "Null hypothesis: the "
            f"coefficients{f' of {record.selection.focus}' * bool(record.selection.focus)} are the same at "
            "every value of the variable."
        )
    ]
    if len(frame):
        blocks.append(CellGrid(statistic_columns(frame.reset_index(), 3, numbers.exact_pvalue)))
    several = "response" in parts
    if len(parts) and (several or not brief):
        columns = [
            CellColumn("Variable", list(parts["variable"]), numeric=False),
            CellColumn(
                "Response" if several else "Term",
                list(parts["response" if several else "term"]),
                numeric=False,
            ),
            CellColumn("Statistic", numbers.column(parts["statistic"], 3, 1)),
            CellColumn("p", [numbers.exact_pvalue(p) for p in parts["pvalue"]]),
            CellColumn("Adjusted p", [numbers.exact_pvalue(p) for p in parts["pvalue_adj"]]),
        ]
        blocks += [
            Text(
                "Each response on its own" if several else "Continuous variables, by coefficient", "heading"
            ),
            CellGrid(columns),
        ]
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
        count(record.likelihood.n_obs, _unit(record)),
    )
    return (
        f"LongCART tree for {'; '.join(part.design.formula for part in record.responses)}: {', '.join(sizes)}"
    )


def _needs_inference_note(record: FittedTree) -> bool:
    """A linear model's own errors and t tests are what a reader assumes."""
    return not record.family.is_linear or record.settings.vcov != "model"


def _test_line(test: Comparison) -> str:
    if not test.has_chi_square:
        return (
            f"Likelihood ratio: {test.statistic:.2f}. {no_chi_square(test.large.record)} Use anova(nsim=999)."
        )
    name = "Wald test of the focus" if test.of_focus else "Likelihood ratio test"
    return (
        f"{name}: χ² = {test.statistic:.2f} on {test.df} df, "
        f"{numbers.stated(test.pvalue, numbers.exact_pvalue)}"
    )


def _call(record: FittedTree) -> str:
    """A call that gives this tree, with the arguments that differ from their defaults."""
    settings, control, default = record.settings, record.selection.control, GrowthSettings()
    as_factor = [v.kind == NOMINAL and v.source != CATEGORY and len(v.levels) > 2 for v in record.variables]
    names = [f"C({v.name})" if wrap else v.name for v, wrap in zip(record.variables, as_factor, strict=True)]
    selection = record.selection
    formulas = [response.formula for response in selection.responses]
    kinds = [response.family for response in selection.responses]
    is_default = all(families.FAMILIES.get(kind) == families.DEFAULT for kind in kinds)
    arguments: dict[str, object] = {
        "group": record.design.group,
        "time": settings.reading.time,
        "patvars": names,
    }
    arguments |= {
        k: v for k, v in vars(control).items() if v != getattr(default, k) and k not in ("seed", "focus")
    }
    arguments |= {
        "reml": any(part.settings.reml for part in record.responses) or None,
        "baseline": None if settings.reading.baseline == "strict" else settings.reading.baseline,
        "time_unit": settings.reading.time_unit,
        "honest": selection.honest,
        "family": None if is_default else kinds if selection.several else kinds[0],
        "focus": selection.focus,
        "shared": settings.shared,
        "cluster": settings.reading.cluster,
        "weights": settings.reading.weights,
        "vcov": None if (settings.vcov == "robust") == bool(settings.reading.cluster) else settings.vcov,
        "seed": control.seed if control.nsim or selection.honest or (record.site and control.seed) else None,
    }
    if not is_default:
        arguments["test"] = control.test
    given = ", ".join(f"{name}={value!r}" for name, value in arguments.items() if value is not None)
    call = f"longcart({formulas if selection.several else formulas[0]!r}, data, {given})"
    return f"{call}.response({record.design.response_label!r})" if record.is_one_of_several else call


def _sample(words: Wording) -> list[Text]:
    record, which = words.record, f" for {words.response}" * bool(words.record.selection.several)
    used, grown, dropped = record.source.likelihood(1), record.root.likelihood, record.dropped
    line = f"Used{which}: {count(used.n_subjects, 'subject')}, {count(used.n_obs, 'row')}"
    if not record.is_selected:
        line += f" for the estimates; the tree was grown on {count(grown.n_subjects, 'subject')}"
        line += " beforehand" if record.settings.refitted else " apart from those"
    causes = "; ".join(f"{name} missing in {n:,}" for name, n in dropped.missing.items())
    lost = (
        f"{count(dropped.subjects, 'subject')}, {count(dropped.rows, 'row')} ({causes})"
        if dropped.rows
        else "none"
    )
    event = [Text(f"Event: {words.response} = {words.event}")] if record.design.outcomes else []
    return [Text(line), Text(f"Dropped{which}: {lost}"), *event]


def _pruning(record: FittedTree) -> list[Text]:
    pruning = record.selection.pruning
    if pruning.overall is None:
        return []
    if pruning.size is not None:
        return [
            Text(
                f"Pruned to at most {count(pruning.size, 'subgroup')}, which is at γ = {pruning.overall:.4g}."
            )
        ]
    chosen = pruning.chosen == pruning.overall
    return [
        Text(
            f"Pruned at γ = {pruning.overall:.4g}"
            + f", chosen by {pruning.folds}-fold cross-validation" * chosen
            + "."
        )
    ]


def _other_responses(words: Wording) -> list[Text]:
    if not words.record.is_one_of_several:
        return []
    names = ", ".join(map(words.renamed, words.record.selection.several))
    return [
        Text(
            f"The splits were chosen by all of {names}. Their p-values and γ are for those together. The "
            f"likelihoods and estimates are for {words.response} alone."
        )
    ]


def _estimates(words: Wording, node: int, shared: bool = False) -> list[CellGrid | Text]:
    """A node's coefficients and variance components."""
    found = words.record.source.estimates(node)
    family = words.record.family
    components = family.components(found, words.record.covariance)
    flags = [f"{part.name}: {numbers.short(part.value)}" for part in components if not part.is_variance]
    flags += family.remarks(found)
    if not found.converged:
        flags.append("The fit did not converge.")
    if found.singular:
        flags.append("Singular fit: a variance is 0 or a correlation is ±1.")
    if found.lacks_errors:
        flags.append(findings.no_error(words.record.site))
    return [
        _fixed(words, node, slice(None if shared else len(words.terms))),
        _random(words, node),
        *map(Text, flags),
    ]


def _fixed(words: Wording, node: int, terms: slice) -> CellGrid:
    record = words.record
    frame = frames.with_ratios(record, frames.tidy(record, [node], 0.95, shared=True).iloc[terms])
    estimates, errors = numbers.with_errors(frame["estimate"], frame["std_error"])

    def cells(texts: Iterable[str], aliased: str = "") -> list[str]:
        return [aliased if lost else text for text, lost in zip(texts, frame["estimate"].isna(), strict=True)]

    by_z = bool(np.isinf(frame["df"]).any())
    head = f"Fixed effect on {words.response}" if record.selection.several else "Fixed effect"
    columns = [
        CellColumn(head, (words.terms + words.shared_terms)[terms], numeric=False),
        CellColumn("Estimate", cells(estimates, numbers.NOT_ESTIMABLE)),
        CellColumn("Std. error", cells(errors)),
        *[CellColumn("df", cells(numbers.fixed(df, 1) for df in frame["df"]))] * (not by_z),
        CellColumn("z" if by_z else "t", cells(numbers.fixed(t, 2) for t in frame["statistic"])),
        CellColumn("p", cells(map(numbers.exact_pvalue, frame["p_value"]))),
    ]
    if (ratio := record.family.link.ratio) is not None:
        columns.append(
            CellColumn(
                f"{ratio.of.capitalize()} ratio",
                cells(map(numbers.short, frame["ratio"])),
            )
        )
    return CellGrid(columns)


def _random(words: Wording, node: int) -> CellGrid:
    record, found = words.record, words.record.source.estimates(node)
    names, variances = list(words.random_terms), list(np.diag(found.cov_re))
    if found.site_variance is not None:
        names, variances = (
            [*names, f"Intercept of {record.design.grouping.site}"],
            [*variances, found.site_variance],
        )
    for part in record.family.components(found, record.covariance):
        if part.is_variance:
            names.append(part.name.removesuffix(" variance"))
            variances.append(part.value)
    columns = [
        CellColumn("Random effect", names, numeric=False),
        CellColumn(
            "Variance", [numbers.NOT_ESTIMABLE if np.isnan(v) else numbers.short(v) for v in variances]
        ),
        CellColumn("SD", ["" if np.isnan(v) else numbers.short(v**0.5) for v in variances]),
    ]
    pairs = correlations(record, found)
    for j in sorted({j for _, j in pairs}):
        texts = [numbers.fixed(pairs[i, j], 2) if (i, j) in pairs else "" for i in range(len(variances))]
        columns.append(CellColumn(f"Corr. {words.random_terms[j]}", texts))
    return CellGrid(columns)


def _unit(record: FittedTree) -> str:
    """A row may hold a value of each of several responses."""
    return "value" if record.parts else "row"
