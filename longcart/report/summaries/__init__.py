"""What a tree, a model and a set of tests print as."""

from longcart.report.summaries.instability import tests
from longcart.report.summaries.models import model
from longcart.report.summaries.outlines import outline, outline_text
from longcart.report.summaries.trees import tree

__all__ = ["model", "outline", "outline_text", "tests", "tree"]
