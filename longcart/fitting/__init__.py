"""From a checked call to a fitted tree."""
