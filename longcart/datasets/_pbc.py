"""The Mayo Clinic PBC trial."""

from importlib.resources import files

import pandas as pd


def load_pbcseq() -> pd.DataFrame:
    """The Mayo Clinic trial in primary biliary cirrhosis: 1,945 irregular visits of 312 patients.

    Returns
    -------
    DataFrame
        One row a visit.

        - ``id``; ``day`` and ``years`` since enrolment.
        - Fixed for a patient: ``trt`` (1 for D-penicillamine, 0 for placebo), ``age`` and ``sex``, and
          the outcomes ``futime`` (days) and ``status`` (0 censored, 1 transplant, 2 dead).
        - At each visit: ``bili`` (serum bilirubin, mg/dl), ``albumin``, ``alk.phos``, ``ast``, ``chol``,
          ``platelet``, ``protime``, ``ascites``, ``hepato``, ``spiders``, ``edema`` and ``stage``.
        - Each of those at enrolment, with a 0 appended: ``bili0``, ``albumin0`` and so on. ``edema0``
          and ``stage0`` are ordered categoricals. ``chol0`` and ``platelet0`` have missing values.

    Notes
    -----
    The data is ``pbcseq`` from Terry Therneau's R package survival 3.5-3 (LGPL, version 2 or later).
    Cite Murtaugh et al. (1994), Hepatology 20, 126–134.

    Examples
    --------
    >>> pbc = load_pbcseq()
    >>> len(pbc), pbc["id"].nunique()
    (1945, 312)
    """
    with files(__package__).joinpath("pbcseq.csv").open("rb") as file:
        data = pd.read_csv(file)
    enrolment = data[data["day"] == 0].set_index("id").loc[:, "ascites":"stage"].add_suffix("0")
    edema = {0.0: "none", 0.5: "mild", 1.0: "resistant"}  # Untreated or controlled; despite diuretics.
    enrolment["edema0"] = pd.Categorical(enrolment["edema0"].map(edema), list(edema.values()), ordered=True)
    enrolment["stage0"] = pd.Categorical(enrolment["stage0"], ordered=True)
    enrolment = enrolment.astype(dict.fromkeys(["ascites0", "hepato0", "spiders0"], int))
    data.insert(1, "years", data["day"] / 365.25)
    return data.join(enrolment, on="id")
