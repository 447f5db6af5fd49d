"""This package holds what every layer uses: types, checks, warnings and settings."""
