"""A paragraph for a manuscript that is true of one fit."""

from dataclasses import replace

import numpy as np

from longcart._common.column import DATE, DURATION
from longcart._common.errors import count
from longcart._version import __version__
from longcart.fitted.focus import focus_blocks
from longcart.fitted.selection import Pruning
from longcart.fitted.tree import FittedTree
from longcart.instability.scan import LEAST_IN_ARM
from longcart.report import focus, model_text, rules
from longcart.report.phrases import listed
from longcart.report.tables.groups import is_held_out
from longcart.report.tables.shared import borrowing_note, convergence_note
from longcart.report.tables.structure import simulations, untested_note, when_flipped
from longcart.report.wording import ADJUSTMENTS, Wording
from longcart.tree.grow import GrowthSettings
from longcart.tree.node import NO_CUT

CITATION = (
    "Kundu and Harezlak, 2019, Regression trees for longitudinal data with baseline covariates, "
    "Biostatistics & Epidemiology 3(1), 1–22"
)


def describe(words: Wording, node: int | None = None) -> str:
    """Write the methods paragraph of a tree, or of the single model of a `node`."""
    record = words.record
    sentences = []
    if record.variables:
        kind = (
            f"that differ in {focus.in_words(words)},"
            if record.selection.focus
            else "with different trajectories"
        )
        sentences.append(f"We looked for subgroups {kind} by the LongCART method ({CITATION}).")
    sentences += [sentence for part in words.responses for sentence in _model(part)]
    sentences += _clock(words)
    if record.variables:
        sentences += _sharing(words)
        sentences += _other_responses(words)
        sentences += _testing(words)
        sentences += [_splitting(record), *_lacking(words), _pruning(record.selection.pruning), _size(record)]
        sentences += filter(None, (borrowing_note(part, record.leaves) for part in words.responses))
    sentences += [_sample(part) for part in words.responses]
    sentences += [part.family.methods(replace(part.inference, site=words.site)) for part in record.responses]
    sentences += filter(None, (convergence_note(part, record.leaves) for part in words.responses))
    sentences += _selection(record)
    if node is not None and record.root.children:
        sentences.append(_one_node(words, node))
    sentences.append(f"We used the Python package longcart, version {__version__}.")
    return " ".join(dict.fromkeys(sentences))  # Several responses may give the same sentence.


def _one_node(words: Wording, node: int) -> str:
    used = words.record.source.likelihood(node)
    who = "all subjects together" if node == 1 else f"{words.node(node)} ({rules.rule(words, node)})"
    size = f"{count(used.n_obs, 'observation')} of {count(used.n_subjects, 'subject')}"
    return f"The model that we report is that of {who}, with {size}."


def _model(words: Wording) -> list[str]:
    opening = "In each subgroup we fitted" if words.record.root.children else "We fitted"
    return [f"{opening} {model_text.kind_and_effects(words)}.", *model_text.details(words)]


def _sharing(words: Wording) -> list[str]:
    terms = model_text.terms_in_prose(words, words.record.design.shared)
    if not terms:
        return []
    if len(words.shared_terms) == 1:
        subject = f"The model also had an effect of {terms[0]}, which was"
    else:
        subject = f"The model also had effects of {listed(terms)}, which were"
    return [f"{subject} shared by all subgroups and estimated in alternation with the tree."]


def _clock(words: Wording) -> list[str]:
    """Say how dates and durations became numbers."""
    design = words.record.design
    reading = words.record.settings.reading
    if reading.time_unit is None:
        return []
    temporal = [name for name, kind in design.inputs.items() if kind in (DATE, DURATION)]
    clocks = [name for name in temporal if name not in design.lengths]
    if not clocks and not design.lengths:  # The unit can then only be that of time=.
        clocks = [str(reading.time)]
    sentences = []
    if clocks:
        names = listed([words.name(name) for name in clocks])
        sentences.append(f"We counted {names} in {reading.time_unit} since each subject's first visit.")
    if design.lengths:
        sentences.append(f"The exposure was measured in {reading.time_unit}.")
    return sentences


def _other_responses(words: Wording) -> list[str]:
    if not words.record.is_one_of_several:
        return []
    own = words.record.design.response_label
    several = words.record.selection.several
    names = listed([words.response if label == own else words.name_of_text(label) for label in several])
    return [f"The splits were chosen by {names} together, each with a mixed model of its own."]


def _testing(words: Wording) -> list[str]:
    record = words.record
    control = record.selection.control
    names = listed([words.variable(k) for k in range(len(record.variables))])
    tests = "robust (sandwich) score tests" if control.test == "robust" else "score tests"
    if record.selection.focus:
        target = f"{focus.in_words(words)}, and in that alone"
    elif record.selection.several:
        target = "the coefficients of all the responses together"
    else:
        target = "the coefficients"
    simulated = f", with p-values from {simulations(control)}" if control.nsim else ""
    if len(record.variables) == 1:
        candidates = f"The only candidate baseline variable was {names}."
        which = "that variable"
    else:
        candidates = f"The candidate baseline variables were {names}."
        which = "each variable"
    if record.settings.reading.baseline == "first":
        candidates += " Where a subject's value changed, we took the earliest that was recorded."
    sentences = [
        candidates,
        f"In the whole sample, and then in each subgroup in turn, {tests} of parameter instability looked "
        f"for differences by {which} in {target}{simulated}.",
    ]
    sentences += untested_note(words)
    if record.site:
        units = f"Clusters of subjects with the same {words.site} were the independent units of these tests."
        sentences += filter(None, [units, when_flipped(record)])
    return sentences


def _compares_arms(record: FittedTree) -> bool:
    """Whether the focus has a factor that no subject changes."""
    counts = record.source.frequencies(1)
    inputs = record.design.reads([part.factor for term in focus_blocks(record) for part in term])
    return counts is not None and any(name in counts.constant for name in inputs)


def _splitting(record: FittedTree) -> str:
    control = record.selection.control
    level = f"below the significance level of {control.alpha:g}"
    if len(record.variables) == 1:
        rule = f"its p-value was {level}"
    elif control.adjust == "none":
        rule = f"its smallest p-value was {level}, without adjustment for the number of variables"
    else:
        adjustment = f"the {ADJUSTMENTS[control.adjust]} adjustment for the number of variables"
        rule = f"its smallest p-value was {level} after {adjustment}"
    if record.selection.focus:
        best = "the largest one-step Wald statistic"
    elif record.selection.several:
        best = "the highest summed likelihood"
    elif record.design.covariance:
        best = "the highest likelihood given the covariance before the split"
    else:
        best = "the highest likelihood"
    minbucket = control.minbucket or 1
    limits = f"at least {count(minbucket, 'subject')} on each side"
    if record.selection.focus and any(map(_compares_arms, record.responses)):
        limits += f" ({LEAST_IN_ARM} in each of the groups that were compared)"
    if control.maxdepth < GrowthSettings().maxdepth:
        limits += f" and the tree at most {count(control.maxdepth, 'split')} deep"
    barred = ""
    if not all(part.family.is_linear for part in record.responses):
        barred = " A cut was passed over if a side had no finite estimates, as for want of events."
    if any(leaf.stopped == NO_CUT for leaf in record.root.leaves()):
        barred += " Some group was left whole despite its p-value, as no cut of it could be estimated."
    if not record.is_selected:
        barred = f" These sizes count the subjects who grew the tree.{barred}"
    return (
        f"A subgroup of at least {max(control.minsplit, 2 * minbucket):,} subjects was split in two if "
        f"{rule}. We took the cut with {best}, keeping {limits}.{barred}"
    )


def _lacking(words: Wording) -> list[str]:
    """Say what became of the subjects who lack a candidate variable, if any do."""
    record, sentences = words.record, []
    root = record.root
    lacked = (
        []
        if root.tests is None
        else np.flatnonzero(root.tests.n_subjects < root.likelihood.n_subjects).tolist()
    )
    if lacked:
        sentences.append(
            f"Subjects with a missing value of {listed([words.variable(k) for k in lacked], 'or')} were left "
            "out of that variable's tests, and at a split on it went together to one side, which was chosen "
            "by the same criterion as the cut."
        )
    unmet = [
        words.variable(node.split.variable)
        for node in root.walk()
        if node.split
        and node.split.missing_left is None
        and record.source.description(node.id).missing[node.split.variable]
    ]
    if unmet:
        sentences.append(
            f"At a split on {listed(list(dict.fromkeys(unmet)), 'or')} where none of those who grew the tree "
            "lacked it, other subjects who did went to the larger side."
        )
    return sentences


def _pruning(pruning: Pruning) -> str:
    if pruning.overall is None:
        return "The tree was not pruned."
    if pruning.size is not None:
        given = (
            f"to at most {count(pruning.size, 'subgroup')}, a size that we chose, by removing its weakest "
            "splits"
        )
    else:
        given = f"at a cost of {pruning.gamma or 0:.4g} for each split"
    if not pruning.folds:
        return f"The tree was pruned {given}."
    rule = " with the one-standard-error rule" if pruning.rule == "1se" else ""
    validation = f"{pruning.folds}-fold cross-validation{rule} (seed {pruning.seed})"
    if pruning.gamma is None:
        return (
            f"The tree was pruned at a cost of {pruning.chosen:.4g} for each split, chosen by {validation}."
        )
    return f"The tree was pruned both by {validation} and {given}."


def _size(record: FittedTree) -> str:
    return f"It has {len(record.leaves)} subgroups." if record.root.children else "It has no split."


def _sample(words: Wording) -> str:
    used = words.record.source.likelihood(1)
    dropped = words.record.dropped
    response = words.factor_in_prose(words.record.design.response)
    n_sites = words.record.source.typical.n_sites
    sites = "" if n_sites is None else f" in {count(n_sites, 'cluster')} by {words.site}"
    text = (
        f"The estimates for {response} rest on {count(used.n_obs, 'observation')} of "
        f"{count(used.n_subjects, 'subject')}{sites}."
    )
    if not dropped.rows:
        return text
    opening = "Before the sample was divided, we" if is_held_out(words.record) else "We"
    text += f" {opening} left out {count(dropped.rows, 'further observation')} because of missing values"
    if dropped.subjects:
        text += f", which removed {count(dropped.subjects, 'subject')} entirely"
    return f"{text}."


def _selection(record: FittedTree) -> list[str]:
    """Say whether the subjects behind the estimates also chose the tree."""
    selection = record.selection
    grown = count(record.root.likelihood.n_subjects, "subject")
    if record.settings.with_growers:
        return [
            f"The tree was grown on a random share of {grown} among these, and the subgroups' intervals and "
            "p-values do not allow for that."
        ]
    if record.settings.refitted:
        return [f"The tree had been grown beforehand on {grown}, and was held fixed."]
    if selection.honest is not None:
        if record.site:
            grown += " in whole clusters"
        return [
            f"The tree was grown on a separate random share of {grown} (seed {selection.control.seed}), "
            "so these estimates are free of selection."
        ]
    if not record.root.children:
        return []
    return [
        "The same subjects chose the tree, and the subgroups' intervals and p-values do not allow for that."
    ]
