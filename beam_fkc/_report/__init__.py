"""One self-contained HTML page about a file of summaries."""
