"""The summary of one node's mixed model."""

from collections.abc import Iterable

import numpy as np

from longcart.fitted import findings, review
from longcart.fitted.tree import FittedTree
from longcart.report import equations, frames, numbers, rules
from longcart.report.comparison import caveat
from longcart.report.document import CellColumn, CellGrid, Document, Text
from longcart.report.summaries.sample import sample_lines, size_of
from longcart.report.table import Table
from longcart.report.tables.coefficients import correlations
from longcart.report.tables.shared import inference_note
from longcart.report.tables.structure import apart_from_joint_fit
from longcart.report.wording import Wording


def model(record: FittedTree, node: int, brief: bool = False) -> Table:
    """Summarise a node's model. A `brief` summary has its equation in place of its tables."""
    words = Wording(record)
    fit = record.reported_likelihood(node)
    blocks: list[CellGrid | Text] = [Text(f"Formula: {record.design.formula}", "code")]
    if node > 1:
        blocks.append(Text(f"Node {node}, {rules.rule(words, node)}: {size_of(record, fit)}"))
    elif brief:
        blocks.append(Text(size_of(record, fit)))
    else:
        blocks += sample_lines(words)
    blocks.append(Text(f"Log-likelihood: {fit.loglik:.2f}; AIC: {fit.aic:.2f}; BIC: {fit.bic:.2f}"))

    notes = []
    if node > 1 and record.joint:
        notes.append(
            "The log-likelihood, AIC and BIC are by ML, and those of this node's subjects on their own, "
            f"{apart_from_joint_fit(record)}. The estimates come from the fit of the whole tree."
        )
    if brief:
        blocks.append(Text(equations.equation(words, node)))
    else:
        blocks += estimate_blocks(words, node, shared=True)
        if node > 1:
            notes += caveat(record, "These p-values ignore", "honest=0.5 allows for it")
        if needs_inference_note(record):
            notes.append(inference_note(words))
    if not record.variables:
        notes += review.notes(record)

    kind = record.family.model_word
    purpose = "" if record.design.random else " for repeated measures"
    title = f"{kind[0].upper()}{kind[1:]} mixed model{purpose}, fitted by {record.settings.method}"
    frame = frames.tidy(record, [node], 0.95, shared=True).drop(columns="node")
    return Table(Document(title, blocks, notes), frame)


def needs_inference_note(record: FittedTree) -> bool:
    """Whether the errors and tests are other than a linear model's own, which a reader assumes."""
    return not record.family.is_linear or record.settings.vcov != "model"


def estimate_blocks(words: Wording, node: int, shared: bool = False) -> list[CellGrid | Text]:
    """A node's coefficients, with the `shared` ones if asked, its variances, and remarks on its fit."""
    terms = slice(None) if shared else slice(len(words.terms))
    remarks = [Text(remark) for remark in _remarks(words.record, node)]
    grids = [fixed_effects(words, node, terms)]
    if words.record.design.random or not _shows_matrix(words.record):
        grids.append(_random_effects(words, node))
    if _shows_matrix(words.record):
        grids.append(_errors_by_visit(words, node))
    return [*grids, *remarks]


def _shows_matrix(record: FittedTree) -> bool:
    """Whether the errors' covariance is more than one variance and one correlation."""
    term = record.design.covariance
    return (
        term is not None
        and term.is_scheduled
        and (term.form.has_own_variances or not term.form.correlation_words)
    )


def _errors_by_visit(words: Wording, node: int) -> CellGrid:
    """A grid of each visit's SD, with the correlations unless a single one gives them all."""
    record = words.record
    term, column = record.design.covariance, str(record.design.visit_column)
    assert term is not None
    matrix = record.covariance.matrix(record.source.estimates(node), np.arange(len(term.visits)))
    sd = np.sqrt(np.diag(matrix))
    visits = [words.labels.level(column, visit) for visit in term.visits]
    columns = [
        CellColumn(f"Errors at {words.name(column)}", visits, numeric=False),
        CellColumn(
            "SD", [numbers.NOT_ESTIMABLE if np.isnan(value) else numbers.short(value) for value in sd]
        ),
    ]
    if not term.form.correlation_words:
        for j, visit in enumerate(visits[:-1]):
            later = matrix[j + 1 :, j] / sd[j + 1 :] / sd[j]
            cells = [numbers.NOT_ESTIMABLE if np.isnan(value) else numbers.fixed(value, 2) for value in later]
            columns.append(CellColumn(f"Corr. {visit}", [""] * (j + 1) + cells))
    return CellGrid(columns)


def _remarks(record: FittedTree, node: int) -> list[str]:
    """The parameters that are not variances, and whatever is amiss with a node's fit."""
    found = record.source.estimates(node)
    components = record.family.components(found, record.covariance)
    remarks = [f"{part.name}: {numbers.short(part.value)}" for part in components if not part.is_variance]
    remarks += record.family.remarks(found)
    if found.errors and found.errors.borrowed:
        remarks.append("The covariance is that of the parent node, rescaled.")
    if not found.converged:
        remarks.append("The fit did not converge.")
    if found.singular:
        remarks.append("Singular fit: a variance is 0 or a correlation is ±1.")
    if found.lacks_errors:
        remarks.append(findings.no_error(record.site))
    return remarks


def fixed_effects(words: Wording, node: int, terms: slice) -> CellGrid:
    """A grid of some coefficients. `terms` counts a node's own, and then the shared ones."""
    record = words.record
    frame = frames.with_ratios(record, frames.tidy(record, [node], 0.95, shared=True).iloc[terms])
    estimates, errors = numbers.with_errors(frame["estimate"], frame["std_error"])

    def column(header: str, texts: Iterable[str], if_aliased: str = "") -> CellColumn:
        pairs = zip(texts, frame["estimate"].isna(), strict=True)
        return CellColumn(header, [if_aliased if aliased else text for text, aliased in pairs])

    head = f"Fixed effect on {words.response}" if record.selection.several else "Fixed effect"
    columns = [
        CellColumn(head, (words.terms + words.shared_terms)[terms], numeric=False),
        column("Estimate", estimates, if_aliased=numbers.NOT_ESTIMABLE),
        column("Std. error", errors),
    ]
    statistics = [numbers.fixed(value, 2) for value in frame["statistic"]]
    if np.isinf(frame["df"]).any():
        columns.append(column("z", statistics))
    else:
        columns.append(column("df", [numbers.fixed(df, 1) for df in frame["df"]]))
        columns.append(column("t", statistics))
    columns.append(column("p", map(numbers.exact_pvalue, frame["p_value"])))
    ratio = record.family.link.ratio
    if ratio is not None:
        columns.append(column(f"{ratio.of.capitalize()} ratio", map(numbers.short, frame["ratio"])))
    return CellGrid(columns)


def _random_effects(words: Wording, node: int) -> CellGrid:
    """A grid of a node's variances, with the correlations of its random effects."""
    record = words.record
    found = record.source.estimates(node)
    names = list(words.random_terms)
    variances = list(np.diag(found.cov_re))
    if found.site_variance is not None:
        names.append(f"Intercept of {record.design.grouping.site}")
        variances.append(found.site_variance)
    for part in record.family.components(found, record.covariance):
        if part.is_variance and not _shows_matrix(record):
            names.append(part.name.removesuffix(" variance"))
            variances.append(part.value)
    shown = [numbers.NOT_ESTIMABLE if np.isnan(v) else numbers.short(v) for v in variances]
    columns = [
        CellColumn("Random effect", names, numeric=False),
        CellColumn("Variance", shown),
        CellColumn("SD", ["" if np.isnan(v) else numbers.short(v**0.5) for v in variances]),
    ]
    pairs = correlations(record, found)
    for j in sorted({j for _, j in pairs}):
        texts = [numbers.fixed(pairs[i, j], 2) if (i, j) in pairs else "" for i in range(len(variances))]
        columns.append(CellColumn(f"Corr. {words.random_terms[j]}", texts))
    return CellGrid(columns)
