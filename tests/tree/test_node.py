"""The numbering of nodes."""

from longcart.tree.node import ROOT, child_ids, depth_of, is_below


def test_ids_tell_depth_and_descent():
    lines = {ROOT: [ROOT]}  # Each node with those above it.
    for node in range(ROOT, 16):
        for child in child_ids(node):
            lines[child] = [*lines[node], child]
    for node, line in lines.items():
        assert depth_of(node) == len(line) - 1
        assert [top for top in lines if is_below(node, top)] == line
