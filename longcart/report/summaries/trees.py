"""The summary of a tree."""

from longcart._common.errors import count
from longcart._common.kinds import CONTINUOUS, NOMINAL, ORDINAL
from longcart.fitted import review
from longcart.fitted.tree import FittedTree
from longcart.inference.comparison import Comparison
from longcart.report import equations, frames, numbers, rules
from longcart.report.comparison import caveat, how_to_permute, no_chi_square
from longcart.report.document import CellGrid, Document, Text
from longcart.report.summaries.call import call_text
from longcart.report.summaries.models import estimate_blocks, fixed_effects, needs_inference_note
from longcart.report.summaries.sample import sample_lines, size_of
from longcart.report.table import Table
from longcart.report.tables.shared import inference_note
from longcart.report.tables.structure import drivers, gain_notes, split_grid, testing_note, untested_note
from longcart.report.wording import Wording


def tree(words: Wording) -> Table:
    """Summarise a tree: how it was grown, its splits, each leaf's model and the fit of the whole."""
    record = words.record
    title = f"LongCART tree with {count(len(record.leaves), 'subgroup')}"
    if any(part.settings.reml for part in record.responses):
        title += ", REML estimates"
    blocks = [*_growth(words), *_splits(words), *_leaves(words), *_whole(record)]
    return Table(Document(title, blocks, _notes(words)), frames.tidy_leaves(record, 0.95))


def _growth(words: Wording) -> list[Text]:
    """The lines on the call, the data, the tests and the pruning."""
    record = words.record
    lines = [Text(f"Call: {call_text(record)}", "code")]
    for part in words.responses:
        lines += sample_lines(part)
    for kind in (CONTINUOUS, ORDINAL, NOMINAL):
        names = [words.name(variable.name) for variable in record.variables if variable.kind == kind]
        if names:
            lines.append(Text(f"{kind.capitalize()} variables: {', '.join(names)}"))
    lines += map(Text, [testing_note(words), *untested_note(words)])
    if record.selection.pruning.overall is not None:
        lines.append(Text(_pruning(record)))
    if record.is_one_of_several:
        lines.append(Text(_other_responses(words)))
    return lines


def _pruning(record: FittedTree) -> str:
    pruning = record.selection.pruning
    gamma = f"γ = {pruning.overall:.4g}"
    if pruning.chosen == pruning.overall and pruning.chosen != pruning.gamma:
        return f"Pruned at {gamma}, chosen by {pruning.folds}-fold cross-validation."
    if pruning.size is not None:
        return f"Pruned to at most {count(pruning.size, 'subgroup')}, which is at {gamma}."
    return f"Pruned at {gamma}."


def _other_responses(words: Wording) -> str:
    names = ", ".join(map(words.renamed, words.record.selection.several))
    return (
        f"The splits were chosen by all of {names}. Their p-values, and the γ of any pruning, are for those "
        f"together. The likelihoods and estimates are for {words.response} alone."
    )


def _splits(words: Wording) -> list[CellGrid | Text]:
    heading = Text("Splits", "heading")
    if not words.record.root.children:
        return [heading, Text("None.")]
    return [heading, split_grid(words, 2, numbers.exact_pvalue), *drivers(words, numbers.exact_pvalue)]


def _leaves(words: Wording) -> list[CellGrid | Text]:
    """Each leaf's model, and then the coefficients that they share."""
    record = words.record
    blocks: list[CellGrid | Text] = []
    for leaf in record.leaves:
        size = size_of(record, record.source.likelihood(leaf))
        blocks.append(Text(f"{words.node(leaf)}: {rules.rule(words, leaf)}", "heading"))
        blocks.append(Text(f"{size}; stopped: {record.nodes[leaf].stopped}"))
        if record.selection.focus:
            blocks += [Text(line) for line in equations.leaf_lines(words, leaf)]
        for part in words.responses:
            blocks += estimate_blocks(part, leaf)
    if record.design.shared:
        blocks.append(Text("Shared by all subgroups", "heading"))
        blocks.append(fixed_effects(words, record.leaves[0], slice(len(words.terms), None)))
    return blocks


def _whole(record: FittedTree) -> list[Text]:
    """The lines that compare the whole tree with its root."""
    root = record.source.likelihood(1)
    improvement = "Improvement in the focus" if record.selection.focus else "Improvement"
    return [
        Text("Whole tree (ML)", "heading"),
        Text(f"Log-likelihood: {record.likelihood.loglik:.2f} (root: {root.loglik:.2f})"),
        Text(f"AIC: {record.likelihood.aic:.2f} (root: {root.aic:.2f})"),
        Text(f"{improvement}: {record.improvement:.2f}; per split, γ_T: {numbers.fixed(record.gamma, 2)}"),
        Text(_test_line(Comparison.with_root(record))),
    ]


def _test_line(test: Comparison) -> str:
    if not test.has_chi_square:
        record = test.large.record
        advice = f" {how_to_permute(record)}" if record.root.children else ""
        return f"Likelihood ratio: {test.statistic:.2f}. {no_chi_square(record)}{advice}"
    name = "Wald test of the focus" if test.of_focus else "Likelihood ratio test"
    pvalue = numbers.stated(test.pvalue, numbers.exact_pvalue)
    return f"{name}: χ² = {test.statistic:.2f} on {test.df} df, {pvalue}"


def _notes(words: Wording) -> list[str]:
    record = words.record
    remedy = (
        "honest=0.5 allows for it"
        if record.is_one_of_several or record.settings.with_growers
        else "anova(nsim=999) and honest=0.5 allow for it"
    )
    on_inference = [inference_note(part) for part in words.responses if needs_inference_note(part.record)]
    return [
        *dict.fromkeys(on_inference),
        *untested_note(words),
        *gain_notes(record),
        *caveat(record, "These p-values ignore", remedy),
        *review.notes(record),
    ]
