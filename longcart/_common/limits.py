"""The sizes past which input is refused, before anything large is allocated."""

from longcart._common.errors import LongCARTError

MAX_COLUMNS = 200
MAX_RANDOM_EFFECTS = 10
MAX_LEVELS = 1000
MAX_MAGNITUDE = 1e152
MAX_REPLICATES = 10**7
_GIB = 2**30
MAX_BYTES = 8 * _GIB
_BYTES_A_FLOAT = 8


def check_columns(n: float, cause: str) -> None:
    """Refuse a model of too many columns. `cause` names what would bring them."""
    if n > MAX_COLUMNS:
        raise LongCARTError(
            f"{cause} would give the model {n:,.0f} columns, and the limit is {MAX_COLUMNS}. Use fewer terms "
            "or merge levels. Subjects belong in group=, and sites with many levels in patvars."
        )


def check_memory(n_rows: int, n_subjects: int, p: int, q: int) -> None:
    """Refuse a model whose p fixed and q random columns would need too much memory."""
    by_row = 2 * (p + q + 1)  # Two copies of [X, Z, y].
    by_subject = (p + 1) * (p + 2) // 2 + q * (p + q + 1)  # The cross-products of [X, y], and those with Z.
    needed = _BYTES_A_FLOAT * (n_rows * by_row + n_subjects * by_subject)
    if needed > MAX_BYTES:
        raise LongCARTError(
            f"A model with {p} columns on {n_rows:,} rows needs about "
            f"{needed / _GIB:.0f} GiB, and the limit is {MAX_BYTES // _GIB} GiB. Use fewer terms or "
            "subjects."
        )


def check_robust_memory(n_units: int, p: int) -> None:
    """Refuse robust errors that would need too much memory.

    Their degrees of freedom keep a few p × p matrices for each unit, or for 4p² units if that is fewer.
    """
    n_matrices = 4 * min(n_units, 4 * p * p)
    needed = _BYTES_A_FLOAT * n_matrices * p * p
    if needed > MAX_BYTES:
        raise LongCARTError(
            f"Robust errors for {p} columns and {n_units:,} subjects or sites need about "
            f"{needed / _GIB:.0f} GiB, and the limit is {MAX_BYTES // _GIB} GiB. Use fewer terms, or "
            'pass vcov="model".'
        )


def check_magnitude(name: str, largest: float) -> None:
    """Refuse values so large or so small that their variance would not fit in a float."""
    if largest and not 1 / MAX_MAGNITUDE <= largest <= MAX_MAGNITUDE:
        raise LongCARTError(
            f"{name} is of the order of {largest:.0e}, whose square is out of a computer's range. Rescale it."
        )
