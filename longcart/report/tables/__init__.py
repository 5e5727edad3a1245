"""The tables of a manuscript."""

from collections.abc import Callable
from dataclasses import replace

from longcart._common import arguments as check
from longcart._common.errors import LongCARTError
from longcart.report.table import Table
from longcart.report.tables.baseline import baseline_table
from longcart.report.tables.coefficients import coefficients_table
from longcart.report.tables.model import model_table
from longcart.report.tables.shared import Built, Style
from longcart.report.tables.structure import comparison_table, splits_table, subgroups_table, tests_table
from longcart.report.tables.visits import visits_table
from longcart.report.wording import Wording

KINDS: dict[str, Callable[[Wording, Style], Built]] = {
    "coefficients": coefficients_table,
    "subgroups": subgroups_table,
    "splits": splits_table,
    "tests": tests_table,
    "baseline": baseline_table,
    "visits": visits_table,
    "comparison": comparison_table,
}
MODEL_KINDS: dict[str, Callable[[Wording, Style], Built]] = {
    "coefficients": model_table,
    "baseline": baseline_table,
    "visits": visits_table,
}


def build(kind: str, words: Wording, style: Style, caption: str | None) -> Table:
    """Build the table of one kind, with the user's caption in place of its own if there is one."""
    kinds = KINDS if style.node is None else MODEL_KINDS
    _check_options(check.choice("kind", kind, kinds), style)
    document, frame = kinds[kind](words, style)
    return Table(document if caption is None else replace(document, caption=str(caption)), frame)


def _check_options(kind: str, style: Style) -> None:
    """Refuse the options that this kind of table would ignore."""
    has_baseline_options = style.columns is not None or style.median or style.one_row or style.smd
    if has_baseline_options and kind != "baseline":
        raise LongCARTError('columns, median, one_row and smd are for table("baseline"). Leave them out.')
    if (style.by is not None or style.data is not None) and kind not in ("baseline", "visits"):
        raise LongCARTError('by and data are for table("baseline") and table("visits"). Leave them out.')
