"""The partitioning variables by subgroup: a clinical Table 1."""

import numpy as np
import pandas as pd

from longcart._common.column import DATE, DURATION
from longcart._common.kinds import CONTINUOUS
from longcart.report import numbers
from longcart.report.document import Column, Document, Grid
from longcart.report.labels import show
from longcart.report.tables.shared import Built, Style, cohort_and_leaves, rule_notes
from longcart.report.wording import Wording


def baseline_table(words: Wording, style: Style) -> Built:
    record = words.record
    nodes, headings = cohort_and_leaves(record)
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
    notes = [*rule_notes(words), "Percentages are of the subjects who have the variable."]
    return Document("Baseline characteristics, in the whole cohort and by subgroup", [grid], notes), frame
