"""This package holds what is assumed about the covariance of the errors.

The assumption is an n x n matrix K. Its entry K_ij is the weight of the pair of rows i
and j in a robust covariance, and is zero if their errors are taken to be uncorrelated.
A pair with K_ij != 0 is called a correlated pair. Every row forms a correlated pair
with itself.
"""
