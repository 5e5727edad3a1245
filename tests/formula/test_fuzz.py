"""Random formulas either fit and predict alike after saving, or raise a LongCARTError."""

from benchmarks import fuzz


def test_formulas():
    assert fuzz.run(fuzz.formula, range(500)) > 50
