"""This package lays out tables of estimates and writes them in six formats."""
