"""Settings for the tests and for the examples in docstrings."""

import matplotlib
import pytest
from hypothesis import settings
from matplotlib import pyplot

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    """Each test writes in a folder of its own and leaves no figure open."""
    monkeypatch.chdir(tmp_path)
    yield
    pyplot.close("all")
