"""Long work: its line of progress, and its seeded repetitions."""
