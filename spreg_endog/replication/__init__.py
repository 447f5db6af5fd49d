"""``python -m spreg_endog.replication`` reruns the papers' Monte Carlo tables."""
