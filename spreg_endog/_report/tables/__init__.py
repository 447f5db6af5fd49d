"""Tables of coefficients, and their export."""
