"""The kinds of partitioning variable, and the code of a missing value."""

NOMINAL, ORDINAL, CONTINUOUS = "nominal", "ordinal", "continuous"
MISSING = -1
