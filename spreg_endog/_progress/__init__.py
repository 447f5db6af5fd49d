"""This package shows the progress of long work, and runs seeded repetitions."""
