from .pair_products import CorrelatedPairs

Masks = CorrelatedPairs  # OLD NAME
