"""This package holds the linear algebra: orthonormal bases, and the matrix S.

Throughout, W is the n x n matrix of weights, S = I - diag(psi) W and G = W S^-1. The
spatial coefficient psi is one number, such as rho, or a vector with one value for each
row.
"""
