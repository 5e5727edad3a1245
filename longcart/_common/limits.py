"""The sizes past which input is refused, before anything large is allocated."""

from longcart._common.errors import LongCARTError

MAX_COLUMNS = 200
MAX_RANDOM_EFFECTS = 10
MAX_LEVELS = 1000
MAX_MAGNITUDE = 1e152
MAX_REPLICATES = 10**7
MAX_BYTES = 8 * 2**30


def check_columns(n: float, cause: str) -> None:
    if n > MAX_COLUMNS:
        raise LongCARTError(
            f"{cause} would give the model {n:,.0f} columns, and the limit is {MAX_COLUMNS}. Use fewer terms "
            "or merge levels. Subjects belong in group=, and sites with many levels in patvars."
        )


def check_memory(n_rows: int, n_subjects: int, p: int, q: int) -> None:
    needed = 8 * (2 * n_rows * (p + q + 1) + n_subjects * ((p + 1) * (p + 2) // 2 + q * (p + q + 1)))
    if needed > MAX_BYTES:
        raise LongCARTError(
            f"A model with {p} columns on {n_rows:,} rows needs about "
            f"{needed / 2**30:.0f} GiB, and the limit is {MAX_BYTES // 2**30} GiB. Use fewer terms or "
            "subjects."
        )


def check_robust_memory(n_units: int, p: int) -> None:
    """Robust degrees of freedom keep a few p × p matrices for each unit, or for 4p² if that is fewer."""
    needed = 8 * 4 * min(n_units, 4 * p * p) * p * p
    if needed > MAX_BYTES:
        raise LongCARTError(
            f"Robust errors for {p} columns and {n_units:,} subjects or sites need about "
            f"{needed / 2**30:.0f} GiB, and the limit is {MAX_BYTES // 2**30} GiB. Use fewer terms, or "
            'pass vcov="model".'
        )


def check_magnitude(name: str, largest: float) -> None:
    """A variance must be a float too."""
    if largest and not 1 / MAX_MAGNITUDE <= largest <= MAX_MAGNITUDE:
        raise LongCARTError(
            f"{name} is of the order of {largest:.0e}, whose square is out of a computer's range. Rescale it."
        )
