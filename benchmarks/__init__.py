"""This package times our fits beside their peers: ``python -m benchmarks``."""
