"""From a cohort to a manuscript, in LaTeX and in Word, with no number typed by hand.

    python vignettes/manuscript.py FOLDER [ACTG_FILE]

It writes spiders.tex and spiders.docx, on a binary sign in the PBC trial. Given the ACTG 175 trial in long
form, which is not distributed here, it also writes actg.tex and actg.docx. It needs python-docx.
"""

import sys
from pathlib import Path

import docx
import pandas as pd
from docx.shared import Inches, Mm

from longcart import longcart
from longcart.datasets import load_pbcseq

WIDTH = 6.25  # The inches across A4 with one-inch margins.
PREAMBLE = r"""\documentclass[a4paper]{article}
\usepackage[margin=1in]{geometry}
\usepackage[T1]{fontenc}
\usepackage{lmodern,booktabs,longtable,graphicx}
\begin{document}"""


def spiders():
    """In whom do spider naevi appear, and how fast?"""
    data = load_pbcseq()
    labels = {
        "spiders": "Spider naevi",
        "years": "Years",
        "age": "Age (years)",
        "sex": "Sex",
        "bili0": "Bilirubin (mg/dl)",
        "albumin0": "Albumin (g/dl)",
        "stage0": "Stage",
        "hepato0": "Enlarged liver",
        "trt": "Treatment",
    }
    labels |= {"sex=f": "Female", "sex=m": "Male", "hepato0=0": "No", "hepato0=1": "Yes"}
    labels |= {"trt=0": "Placebo", "trt=1": "D-penicillamine"}
    fit = longcart(
        "spiders ~ years + (1 | id)",
        data,
        time="years",
        patvars="age + sex + bili0 + albumin0 + stage0 + hepato0",
        family="binomial",
        vcov="robust",
    )
    baseline = fit.table(
        "baseline", columns="trt", data=data, median=True, one_row=True, digits=1, labels=labels
    )
    return fit, labels, baseline, fit.contrasts("years", {"years": [0, 5]}, scale="original", labels=labels)


def actg(path):
    """Who gains most from each regimen, against zidovudine alone?"""
    data = pd.read_csv(path)
    signs = {"drugs": "Injecting drug use", "symptom": "Symptoms", "str2": "Earlier therapy"}
    labels = {"cd4": "CD4⁺ count", "time": "Week", "arms": "Arm", "age": "Age (years)", **signs}
    labels |= {"wtkg": "Weight (kg)", "karnof": "Karnofsky score", "race": "Race", "gender": "Sex"}
    labels |= {f"{name}={k}": word for name in signs for k, word in enumerate(["No", "Yes"])}
    labels |= {f"arms={k}": arm for k, arm in enumerate(["ZDV", "ZDV+ddI", "ZDV+ddC", "ddI"])}
    labels |= {"race=0": "White", "race=1": "Other", "gender=0": "Female", "gender=1": "Male"}
    fit = longcart(
        "cd4 ~ factor(time) * factor(arms)",
        data,
        group="pidnum",
        time="time",
        patvars=["age", "wtkg", "karnof", "race", "gender", *signs],
        focus="time:arms",
        vcov="robust",
        adjust="none",  # Exploratory: with the adjustment across variables, nothing splits.
        minbucket=100,
    )
    baseline = fit.table("baseline", columns=["arms", "cd4"], one_row=True, smd=True, digits=1, labels=labels)
    return fit, labels, baseline, fit.contrasts(["time", "arms"], {"time": [0, 96]}, labels=labels, digits=1)


def write(stem, fit, labels, baseline, effects):
    figures = {
        "tree": fit.plot(labels=labels, width=WIDTH),
        "curves": fit.plot_profiles(panels=True, observed=True, labels=labels, width=WIDTH),
        "forest": effects.plot(width=WIDTH).figure,
    }
    methods, word = fit.methods(labels=labels), docx.Document()
    page = word.sections[0]
    page.page_width, page.page_height = Mm(210), Mm(297)
    page.left_margin = page.right_margin = Inches(1)
    latex = [PREAMBLE, r"\section*{Methods}", methods.to_latex()]
    word.add_heading("Methods")
    methods.add_to(word)
    for table in (baseline, effects, fit.table(labels=labels)):
        latex.append(table.to_latex())
        table.add_to(word)
    for name, figure in figures.items():
        for suffix in ("pdf", "png"):
            figure.savefig(f"{stem}-{name}.{suffix}", dpi=300)
        latex.append(rf"\begin{{figure}}\centering\includegraphics{{{stem.name}-{name}}}\end{{figure}}")
        word.add_picture(f"{stem}-{name}.png", width=Inches(WIDTH))
    stem.with_suffix(".tex").write_text("\n\n".join([*latex, r"\end{document}"]), "utf-8")
    word.save(stem.with_suffix(".docx"))


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    folder.mkdir(exist_ok=True)
    write(folder / "spiders", *spiders())
    for path in sys.argv[2:]:
        write(folder / "actg", *actg(path))
