"""Score tests of parameter instability, and their power."""
