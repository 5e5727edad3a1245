"""Splits, nodes, growth and pruning, on integer codes."""
