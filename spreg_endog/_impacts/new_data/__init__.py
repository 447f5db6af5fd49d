"""This package reads new values of a fit's variables, and rebuilds the model from them.

Predictions and scenarios take the same four steps.

1. `arguments` turns each argument into a table, under names that the fit knows.
2. `row_places` finds which of the fit's rows each row of a table is.
3. `new_values` lays the tables over the fitted values, and applies the formula.
4. `rebuilding` makes a `Data` from the new values, with the matrices of `new_weights`
   and the groups of `new_groups`. `Data` then computes every lag and term, exactly as
   it did for the fit.

Every change that the user passes takes effect in full, or is refused, or is warned of.
"""
