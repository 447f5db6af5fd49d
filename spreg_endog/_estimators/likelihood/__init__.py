"""This package has the likelihood that all the control function estimators share.

Read function.py for the formula, and then fit.py, which turns a maximum into an
estimate with standard errors. Where the scores' mean is not zero, recentred.py and
robust.py correct them, and root.py solves them. The other files find the maximum
quickly.

A "peak" is a local maximum. A "probe" is the random vector of stochastic trace
estimation: if v has independent random signs, the mean of v'Av is tr A. Probes replace
exact traces and log-determinants where those would cost too much.
"""
