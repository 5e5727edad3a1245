"""A file with a field changed is either refused with a LongCARTError, or works."""

from benchmarks import fuzz


def test_files():
    assert 5 < fuzz.run(fuzz.file, range(300)) < 200
