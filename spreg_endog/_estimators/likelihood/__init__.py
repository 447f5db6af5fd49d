"""The one likelihood of the control classes, from its peak to its standard errors.

`fit.py` is the way through. `function.py` is the formula; `recentred.py` and
`robust.py` correct its scores where their mean is not zero. The other files find the
peak quickly, and change no answer.
"""
