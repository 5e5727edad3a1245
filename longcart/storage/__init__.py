"""The saved format: versioned JSON with no subject's data and no code."""

from longcart.storage.reader import load
from longcart.storage.writer import save

__all__ = ["load", "save"]
