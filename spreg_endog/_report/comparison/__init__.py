"""This package sets fitted models side by side."""
