"""User input in, checked arrays out."""
