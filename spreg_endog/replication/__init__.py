"""This package reruns the papers' Monte Carlo tables, and our own studies.

Run it with ``python -m spreg_endog.replication``.
"""
