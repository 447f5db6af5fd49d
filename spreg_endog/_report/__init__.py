"""This package writes summaries, the table of rivals, comparisons and exports."""
