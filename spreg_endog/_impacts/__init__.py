"""This package computes impacts, predictions and scenarios from a fitted model."""
