"""From formulas and data frames to arrays, with every check on the input."""
