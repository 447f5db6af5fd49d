"""This package has two papers on generalised spatial two-stage least squares (GS2SLS).

    y = rho W y + X beta + Y gamma + u,    u = lambda M u + e

Y holds the endogenous regressors, which the user calls yend. Kelejian and Prucha (2010)
allow unequal variances, and Jin and Lee (2013) allow many instruments. Both papers use
the letter lambda for our rho, and rho for our lambda.
"""
