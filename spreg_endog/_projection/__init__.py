"""This package removes fixed effects and common factors from every column.

Q is the projection that removes them, and P = I - Q projects on them.
"""
