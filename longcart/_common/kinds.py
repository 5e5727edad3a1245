"""The kinds of partitioning variable and of response, and the code of a missing value."""

NOMINAL, ORDINAL, CONTINUOUS = "nominal", "ordinal", "continuous"
FAMILIES = GAUSSIAN, BINOMIAL, POISSON, NEGBINOMIAL = "gaussian", "binomial", "poisson", "negbinomial"
MISSING = -1
