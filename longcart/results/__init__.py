"""The thin, read-only objects that the public functions return."""
