"""What is computed from a fit: impacts, tests, bootstrap, comparison."""
