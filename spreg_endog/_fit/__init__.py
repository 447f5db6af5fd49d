"""This package turns the specification of a model into the record of its fit."""
