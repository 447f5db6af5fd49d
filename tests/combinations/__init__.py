"""This package fits random combinations of data and options, and looks for faults.

Run ``python -m tests.combinations --first 70000 --draws 2000`` for the long run. Draw k
depends on k alone, so ``--first k --draws 1`` replays it. One draw goes through these
modules, which use only the public names of spreg_endog:

    choices      the tables of classes, data shapes and options
    draw         picks one line of choices from the draw's number
    sample       simulates the data
    case         writes the data as a user would, and fits the model
    dropping     works out by hand which rows a fit keeps
    calls        the table of methods and plots
    claims       states what the manual promises of a call's result
    guard        catches errors and warnings that are not ours, and hangs
    missing      finds a NaN that has no stated reason
    invariances  rewrites the same data, and lists the true exceptions
    agreement    compares two results, within a share of a standard error
    run          puts those steps together

A new option needs one line in `choices.OPTIONS`, and a new method one in `calls.CALLS`.
`test_coverage.py` fails until it has that line. Give a new choice a `since` beyond the
draws that have been run, so that every earlier number still means the same case.
"""
