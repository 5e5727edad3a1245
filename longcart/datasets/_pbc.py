"""The Mayo Clinic PBC trial."""

from importlib.resources import files

import pandas as pd

# Mild edema is untreated, or controlled by diuretics. Resistant edema persists despite them.
EDEMA = {0.0: "none", 0.5: "mild", 1.0: "resistant"}


def load_pbcseq() -> pd.DataFrame:
    """Load the Mayo Clinic trial in primary biliary cirrhosis: 1,945 irregular visits of 312 patients.

    Returns
    -------
    pandas.DataFrame
        A table with one row for each visit, and these columns.

        - ``id`` is the patient, and ``day`` and ``years`` are the time since enrolment.
        - Fixed for a patient are ``trt`` (1 for D-penicillamine, 0 for placebo), ``age`` and ``sex``, and
          the outcomes ``futime`` (days) and ``status`` (0 censored, 1 transplant, 2 dead).
        - Measured at each visit are ``bili`` (serum bilirubin, mg/dl), ``albumin``, ``alk.phos``, ``ast``,
          ``chol``, ``platelet``, ``protime``, ``ascites``, ``hepato``, ``spiders``, ``edema`` and ``stage``.
        - Each of those has its value at enrolment in a column with a 0 appended: ``bili0``, ``albumin0`` and
          so on. ``edema0`` and ``stage0`` are ordered categoricals. ``chol0`` and ``platelet0`` have missing
          values.

    Notes
    -----
    The data is ``pbcseq`` from Terry Therneau's R package survival 3.5-3 (LGPL, version 2 or later).
    Cite Murtaugh et al. (1994), Hepatology 20, 126–134.

    Examples
    --------
    >>> from longcart.datasets import load_pbcseq
    >>> pbc = load_pbcseq()
    >>> len(pbc), pbc["id"].nunique()
    (1945, 312)
    >>> pbc[["id", "years", "bili", "bili0", "edema0"]].head(4).round(2)
       id  years  bili  bili0     edema0
    0   1   0.00  14.5   14.5  resistant
    1   1   0.53  21.3   14.5  resistant
    2   2   0.00   1.1    1.1       none
    3   2   0.50   0.8    1.1       none
    """
    with files(__package__).joinpath("pbcseq.csv").open("rb") as file:
        data = pd.read_csv(file)
    data.insert(1, "years", data["day"] / 365.25)
    return data.join(_at_enrolment(data), on="id")


def _at_enrolment(data: pd.DataFrame) -> pd.DataFrame:
    """Give each patient's measurements on day 0, by id, under names that end in 0."""
    first_visits = data[data["day"] == 0].set_index("id")
    enrolment = first_visits.loc[:, "ascites":"stage"].add_suffix("0")
    enrolment["edema0"] = pd.Categorical(enrolment["edema0"].map(EDEMA), list(EDEMA.values()), ordered=True)
    enrolment["stage0"] = pd.Categorical(enrolment["stage0"], ordered=True)
    return enrolment.astype({"ascites0": int, "hepato0": int, "spiders0": int})
