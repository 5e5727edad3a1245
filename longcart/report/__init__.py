"""Tables, summaries and figures. Each table is built once and rendered to every format."""
