"""The subjects and rows behind a summary."""

from longcart._common.errors import count
from longcart.fitted.tree import FittedTree
from longcart.models.base import Likelihood
from longcart.report.document import Text
from longcart.report.wording import Wording


def size_of(record: FittedTree, fit: Likelihood) -> str:
    """The size of a fit, such as "40 subjects, 160 rows"."""
    unit = "value" if record.parts else "row"  # A row may hold a value of each of several responses.
    return f"{count(fit.n_subjects, 'subject')}, {count(fit.n_obs, unit)}"


def sample_lines(words: Wording) -> list[Text]:
    """Say what was used and dropped for one response, and what its event is."""
    record = words.record
    which = f" for {words.response}" if record.selection.several else ""
    lines = [Text(f"Used{which}: {_used(record)}"), Text(f"Dropped{which}: {_dropped(record)}")]
    if record.design.outcomes:
        is_condition = words.phrase(record.design.response).is_condition and not words.has_named_event
        lines.append(Text(f"Event: {words.response}" + ("" if is_condition else f" = {words.event}")))
    return lines


def _used(record: FittedTree) -> str:
    used = size_of(record, record.source.likelihood(1))
    if record.is_selected:
        return used
    grown = count(record.root.likelihood.n_subjects, "subject")
    how = "beforehand" if record.settings.refitted else "apart from those"
    return f"{used} for the estimates; the tree was grown on {grown} {how}"


def _dropped(record: FittedTree) -> str:
    dropped = record.dropped
    if not dropped.rows:
        return "none"
    causes = "; ".join(f"{name} missing in {n:,}" for name, n in dropped.missing.items())
    return f"{count(dropped.subjects, 'subject')}, {count(dropped.rows, 'row')} ({causes})"
