"""From tables to arrays, with every check on the input."""
