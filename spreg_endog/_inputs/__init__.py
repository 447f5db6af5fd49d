"""This package checks the user's arguments and turns them into arrays."""
