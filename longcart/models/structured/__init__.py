"""The linear model whose errors are correlated within subjects: the MMRM, and serial correlation."""
