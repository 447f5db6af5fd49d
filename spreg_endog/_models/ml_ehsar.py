"""This module holds the class for Lin, Song and Yang's endogenous heterogeneity."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from joblib import wrap_non_picklable_objects

from .._base import options
from .._base.coefficients import coefficient_frame
from .._base.typing import Array, Names
from .._diagnostics.heterogeneity import heterogeneity_test
from .._estimators.control.lin_song_yang import PsiSearch, heterogeneous_ml
from .._estimators.psi import CustomPsi, IndexPsi
from .._fit.family import Arguments, Family, Method
from .._fit.fitted import Fitted
from .._hypotheses.wald import HypothesisTest
from .._inputs.covariance_options import LIKELIHOOD_KINDS, Errors
from .._inputs.formula.read_formula import through
from .._inputs.model_options import read_link
from .._inputs.prepare import Prepared, prepare
from .._inputs.rows.read_columns import read_table
from .._inputs.weights.error_weights import Dependence
from .._report import summary_blocks
from .base import fitting
from .control_and_gs2sls import ALWAYS_LAGGED, ControlModel
from .methods.model import hypothesis_test


def _custom_starts(psi: Any, psi_start: Any) -> Array:
    if not callable(psi) or psi_start is None:
        raise ValueError("psi must be a function psi(theta, z), given with psi_start.")
    starts = np.array(psi_start, dtype=float, ndmin=2)
    if starts.ndim != 2 or not starts.size or not np.isfinite(starts).all():
        raise ValueError("psi_start must hold finite numbers, one row a start.")
    return starts


def _search(given: Arguments, name_z: tuple[str, ...]) -> PsiSearch:
    """Read the form of psi, and the options of the search for its parameters."""
    psi, link = given["psi"], given["link"]
    model: IndexPsi | CustomPsi
    if psi is None and given["psi_start"] is None:
        constant = options.flag("index_constant", given["index_constant"])
        model = IndexPsi(read_link(link)[0], constant)
        terms = ["CONSTANT"] * constant + list(name_z)
        names, starts = [f"index_{name}" for name in terms], None
    else:
        is_default_link = isinstance(link, str) and link == "logistic"
        if given["index_constant"] or not is_default_link:
            raise ValueError("psi replaces link and index_constant: leave them out.")
        starts = _custom_starts(psi, given["psi_start"])
        model = CustomPsi(wrap_non_picklable_objects(psi))
        names = [f"theta_{j}" for j in range(starts.shape[1] - 1)]
    n_starts = 6 * len(name_z) - 2 if given["n_starts"] is None else given["n_starts"]
    return PsiSearch(
        model,
        (*names, "rho"),
        starts,
        options.count("n_starts", n_starts, 1),
        options.count("max_iter", given["max_iter"], 1),
        options.choice("logdet", given["logdet"], ("auto", "exact", "approx")),
    )


def _read(given: Arguments) -> tuple[Prepared, Method]:
    endogenous = options.flag("endogenous", given["endogenous"])
    prepared = prepare(
        given,
        Errors.asked(given, LIKELIHOOD_KINDS, corrected=True),
        Dependence.asked(given["m"], given["error_lag"], given["z_lag"] and endogenous),
        linear_control=endogenous,
    )
    degree = int(given["control_degree"])
    if degree > 1 and not endogenous:
        raise ValueError("control_degree needs a control, so endogenous=True.")
    plan = _search(given, prepared.data.z.names)
    kind = "ENDOGENOUS" if endogenous else "EXOGENOUS"
    return prepared, Method(
        f"SPATIAL LAG WITH {kind} HETEROGENEITY (ML)",
        partial(heterogeneous_ml, plan=plan, degree=degree if endogenous else None),
        partial(heterogeneous_ml, plan=plan, degree=0),
        has_quadratic_moments=True,
    )


HETEROGENEITY = Family("ML_EHSAR", "residual", _read, ALWAYS_LAGGED)


class ML_EHSAR(ControlModel):
    """Fit a spatial lag model in which each unit's coefficient depends on its own z.

    Unit i's coefficient on Wy is ``psi_i = rho * F(z_i'a)``, and z may be
    endogenous (Lin, Song and Yang 2022). Stability bounds psi, not rho. Besides
    the attributes of :class:`SpatialResults` it has those below.

    Parameters
    ----------
    {y}
    z : array_like, Series or DataFrame
        The endogenous variables behind psi, and behind W if it is built from them.
    {w}
    q : array_like, Series or DataFrame, optional
        Excluded instruments for z. Needed only with `z_in_x`.
    link : {"logistic", "normal"} or frozen scipy.stats distribution
        The distribution function F.
    index_constant : bool
        Add an intercept to the index. Without it the origin of z matters.
    z_in_x : bool
        Make z a regressor too.
    control_degree : int
        Degree of the control polynomial in each z's residual.
    endogenous : bool
        False drops the control and the z equation, and with it q and `z_lag`.
    {robust}
    {gwk}
    psi : callable, optional
        Your own smooth, bounded ``psi(theta, z)``, returning one value a row of
        the array z. It replaces the link; the last entry of theta is `rho`.
    psi_start : array_like, optional
        Starting theta for `psi`, or several as rows. Each must be stable.
    n_starts : int, optional
        The number of starting values, for a link: by default four, and six more
        for each further z.
    max_iter : int
        The largest number of Newton steps from each starting value.
    {logdet}
    {m}
    {z_terms}
    {absorb}
    {time_lag}
    {factors}
    {shared}
    name_z, name_q : list of str, optional
        Labels for the columns of z and q.

    Attributes
    ----------
    psi, psi_se : ndarray
        Each unit's spatial coefficient, and its standard error.

    Examples
    --------
    >>> from spreg_endog import ML_EHSAR, dgp
    >>> s = dgp.ehsar(seed=0)
    >>> model = ML_EHSAR(s.y, s.x, s.z, s.w, s.q)
    >>> model.name_x
    ['CONSTANT', 'x', 'control_z', 'index_z', 'rho']
    >>> model.psi.shape, model.heterogeneity_test().pvalue < 0.001
    ((400,), True)
    """

    _family = HETEROGENEITY

    @fitting
    def __init__(
        self,
        y: Any,
        x: Any,
        z: Any,
        w: Any,
        q: Any = None,
        *,
        link: Any = "logistic",
        index_constant: bool = False,
        z_in_x: bool = False,
        z_spline: int = 0,
        z_slopes: bool = False,
        control_degree: int = 1,
        endogenous: bool = True,
        robust: str | None = None,
        gwk: Any = None,
        clusters: Any = None,
        psi: Callable[[Array, Array], Any] | None = None,
        psi_start: Any = None,
        n_starts: int | None = None,
        max_iter: int = 60,
        logdet: str = "auto",
        m: Any = None,
        error_lag: bool = True,
        z_lag: bool = True,
        absorb: Any = None,
        time_lag: bool | str = False,
        factors: int | str = 0,
        ids: Any = None,
        constant: bool = True,
        slx_lags: int = 0,
        slx_vars: Any = None,
        regimes: Any = None,
        weights: Any = None,
        missing: str = "raise",
        spat_diag: bool = True,
        spat_impacts: str | Sequence[str] | None = "full",
        white_test: bool = False,
        vm: bool = False,
        latex: bool = False,
        progress: bool = True,
        name_y: str | None = None,
        name_x: Names = None,
        name_z: Names = None,
        name_q: Names = None,
        name_w: str | None = None,
        name_ds: str | None = None,
    ) -> None:
        self._fit_arguments(locals())

    def _store(self, fitted: Fitted) -> None:
        super()._store(fitted)
        self.endogenous = bool(fitted.specification.arguments["endogenous"])
        self.psi, self.psi_se = self._psi_at(self._data.z.values)

    def _psi_at(self, z: Array) -> tuple[Array, Array]:
        """Return psi at each row of z, and its standard error by the delta method."""
        jacobian, at = self._fit.psi_jacobian(z), self._fit.blocks.psi
        variances = np.einsum("ij,ij->i", jacobian @ self.vm[at, at], jacobian)
        return np.asarray(self._fit.psi(z)), np.sqrt(np.maximum(variances, 0.0))

    def psi_frame(self, z: Any = None, level: float = 0.95) -> pd.DataFrame:
        """Return the spatial coefficient psi with its standard error and interval.

        Parameters
        ----------
        z : array_like or DataFrame, optional
            Where to evaluate it; by default at each unit, on the data's index.
            A formula's transforms are applied to it.
        level : float
            The confidence level of the intervals.

        Returns
        -------
        DataFrame
            Columns ``psi, std_err, lower, upper``.
        """
        values, index = self._data.z.values, self.index
        if z is not None:
            z = through(self._design, "z", z)
            table = read_table(z, "z", "z_{}", like=self._prepared.encodings["z"])
            values = table.columns.values
            index = pd.RangeIndex(len(values)) if table.index is None else table.index
        df = None if self.df_t is None else self.df_t[self._fit.blocks.psi].min()
        frame = coefficient_frame(*self._psi_at(values), index.copy(), level, df)
        return frame.drop(columns=["z", "p"]).rename(columns={"estimate": "psi"})

    @hypothesis_test
    def heterogeneity_test(self, kind: str = "auto") -> HypothesisTest:
        """Test that psi is the same for all units.

        Parameters
        ----------
        kind : {"auto", "wald", "score"}
            "wald" tests a = 0. With an index intercept, a link that is zero at
            zero, or your own psi, that null leaves a parameter unidentified, so
            "auto" takes the score test against a psi linear in z. It does so too
            where the index is imprecise, since the Wald test then loses its power.

        Returns
        -------
        HypothesisTest
        """
        kind = options.choice("kind", kind, ("auto", "wald", "score"))
        return heterogeneity_test(self._fitted, kind)

    def _details(self) -> str:
        given = self._fitted.specification.arguments
        form = read_link(given["link"])[1] if given["psi"] is None else "the user's psi"
        low, middle, high = np.quantile(self.psi, [0, 0.5, 1])
        unused = [] if self.endogenous else self.name_q
        return summary_blocks.listing("Not used, since z is exogenous", unused) + (
            f"{self._likelihood_line()}Link: {form}; psi runs from {low:.4f} to "
            f"{high:.4f}, median {middle:.4f}\n"
        )
