"""This package reads columns and labels, and matches rows to the units of W."""
