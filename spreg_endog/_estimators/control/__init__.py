"""This package has the three papers that correct for an endogenous z with controls C.

    y = diag(psi) W y + X beta + C delta + xi

Qu and Lee (2015) take the control terms C from the residuals of z, with psi = rho. Lin
and Song (2023) take C from the ranks of z. Lin, Song and Yang (2022) let psi depend on
z.
"""
