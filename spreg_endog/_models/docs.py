"""This module holds the parts of the docstrings that all estimator classes share."""

SHARED = {
    "{y}": """y : array_like, Series or DataFrame
        The outcome; one column.
    x : array_like, Series, DataFrame or None
        Exogenous regressors, without a constant. Categories become dummies.""",
    "{w}": """w : libpysal W, WSP or Graph, scipy sparse matrix, or DataFrame
        The weights are used as given and never modified. The rows of the data are
        matched to them by id. A square DataFrame names the units on both sides.""",
    "{several_w}": """w : libpysal W, WSP, Graph, sparse matrix, DataFrame or several
        The weights are used as given and never modified. The rows of the data are
        matched to them by id. A square DataFrame names the units on both sides. A
        list or a dict gives y a spatial lag by each, and `rho` is then an array.
        `slx_lags` and ``m="links"`` use the first.""",
    "{m}": """m : weights or "links", optional
        Exogenous weights M for spatial dependence in the error (lambda) and in z's
        residual (kappa). "links" is the links of `w`, equally weighted and
        row-standardised. Without `m`, both are independent across units.
    error_lag, z_lag : bool
        With `m`, False turns that dependence off.""",
    "{z_terms}": """z_spline : int
        Give z a curve of its own in y's equation: this many terms of a natural cubic
        spline, beyond z's line. Four is a good start.
    z_slopes : bool
        Add each x times centred z. With q, either option makes z a regressor.""",
    "{absorb}": """absorb : array_like, DataFrame, str or list of str, optional
        Fixed effects: columns of group labels, or the names of index levels or, in
        a formula, of columns. They hold the constant; see `fixed_effects`.""",
    "{time_lag}": """time_lag : {False, True, "system"}
        In a panel, True adds last period's y and Wy as ``L_<y>`` and ``LW_<y>``, and
        takes z not to depend on earlier periods. "system", which real data nearly
        always need, adds lagged z as ``L_<z>`` and puts all three in the equation of z
        too; the copula refuses it. The first period only supplies the lags, and so does
        a row with no previous period.""",
    "{factors}": """factors : int or "auto"
        The number of unobserved common factors to remove from a balanced panel. They
        are shocks that hit all units, each with its own loading. Unit and period
        effects are absorbed with them.""",
    "{robust}": """robust : {None, "qml", "white", "cluster", "hac"}
        None takes the errors to be normal and independent, with one variance.
        "qml" lets them be non-normal; "white" lets their variances differ too;
        "cluster" and "hac" also let them be correlated within groups, or among nearby
        units. Those three correct the estimate as well as its standard errors, and
        leave no likelihood.""",
    "{gwk}": """gwk : weights, optional
        For "hac": kernel weights with a diagonal of one, as from libpysal's Kernel.
    clusters : array_like or str, optional
        For "cluster": each row's group, or the name of the index level or, in a
        formula, the column that holds it. Two columns or names cluster both ways.
        With "hac", rows are correlated if they are near or in one cluster.""",
    "{logdet}": """logdet : {"auto", "exact", "approx"}
        "approx" takes the log-determinant from seeded stochastic trace estimation, and
        bounds its effect on the estimates. "auto" does so, to within 0.02 standard
        errors, where an exact factorisation would cost much more.""",
    "{instruments}": """instruments : {"all", "x"}
        "all" is the paper's choice, in which lags of z are instruments for Wy. "x"
        leaves those out, so that rho rests on the lags of x and q. That is safer on
        real data, where a unit's error is often related to its neighbours' z.""",
    "{shared}": """ids : array_like or str, optional
        Each row's id in `w`, or the name of the index level or, in a formula, the
        column that holds it. Rows are then matched to the weights by it, strictly.
    constant : bool
        Add an intercept, to every equation and to the instruments.
    slx_lags : int
        Add this many spatial lags of x as regressors, which gives the Durbin model. A
        column whose lag would repeat other regressors, such as a trend, is not lagged.
    slx_vars : list of bool or of str, optional
        The columns of x to lag; by default all. In a class that has a z, add its name
        to make Wz a regressor, ``W_<z>``.
    regimes : array_like or str, optional
        Each row's regime, or the name of the index level or, in a formula, the
        column that holds it. The constant and the slopes then differ by regime.
        The spatial and control coefficients are common.
    weights : array_like or str, optional
        Observation weights, such as population: a positive number for each row, or the
        name of the index level or, in a formula, the column that holds them. The
        variance of a row's error is taken to be inversely proportional to its weight.
    missing : {"raise", "drop"}
        What to do with a row that has a missing value. "drop" also takes it out of the
        spatial weights, which are standardised again if they were standardised.
    spat_diag : bool
        Put :meth:`diagnostics` in the summary.
    spat_impacts : {"full", "exact", None}
        Put :meth:`impacts` in the summary; "exact" forbids approximation. spreg's
        "simple", "power", "all" and lists of them give the same as "full".
    white_test : bool
        Add White's test to the diagnostics.
    vm : bool
        Put the covariance matrix in the summary.
    latex : bool
        Write the summary's coefficient table in LaTeX.
    progress : bool
        Show a line of progress while the fit, or a result of it, takes long.
    name_y, name_w, name_ds : str, optional
        Labels for the outcome, the weights and the data set.
    name_x : list of str, optional
        Labels for the columns of x; by default those of pandas.""",
}


def fill(docstring: str | None) -> str | None:
    """Replace each key of `SHARED` in a docstring by its text."""
    for key, text in SHARED.items():
        if docstring and key in docstring:
            # Python 3.13 strips the indentation of docstrings.
            indented = f"\n    {key}" in docstring
            lines = text if indented else text.replace("\n    ", "\n")
            docstring = docstring.replace(key, lines)
    return docstring
