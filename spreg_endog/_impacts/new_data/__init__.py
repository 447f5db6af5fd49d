"""Read the arguments of `predict`. What they leave out stays as it was fitted."""
