"""This package holds the estimators. Each takes a `Data` and returns an `Estimate`.

control/ has the papers that correct for an endogenous z with a control function, and
likelihood/ has the likelihood that they share. gs2sls/ has the papers that use
generalised spatial two-stage least squares. The files here serve both families.

Throughout, n is the number of rows and h is the number of columns of z. Q removes any
fixed effects. A name such as "influence" or T stands for an n by k matrix with estimate
- truth = T'(error), from which every standard error is found.
"""
