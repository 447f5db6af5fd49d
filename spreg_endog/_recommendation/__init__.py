"""This package refits a model with the options that real data of its shape need."""
