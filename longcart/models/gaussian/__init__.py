"""The linear mixed model, on arrays."""
