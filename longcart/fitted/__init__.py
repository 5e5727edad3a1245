"""What a fit knows, with and without its data."""
