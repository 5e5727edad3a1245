"""The formula language: from text to terms and columns. Only this package imports formulaic."""
