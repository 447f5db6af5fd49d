"""These tests run Newton's method on problems with known answers, or with none."""

from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from spreg_endog._estimators.likelihood.root import CorrectedScores
from spreg_endog._estimators.psi import ConstantPsi, CustomPsi, LinearPsi
from spreg_endog._estimators.solver import Point, bread, maximise

from ..dense import jacobian


def point(x, value, gradient, hessian):
    return Point(x, float(value), np.ravel(gradient), np.reshape(hessian, (1, 1)), None)


def test_a_step_into_nan_is_halved_until_it_has_a_value():
    visited = []

    def objective(x):
        visited.append(x[0])
        return point(
            x, np.log(x[0]) - x[0] if x[0] > 0 else np.nan, 1 / x - 1, -(x**-2)
        )

    peak, converged = maximise(objective, np.array([5.0]), 1e-8)
    assert min(visited) < 0
    assert converged
    assert peak.x == pytest.approx(1)


def test_a_search_stops_soon_at_the_edge_of_its_domain():
    inside = []

    def objective(x):
        if x[0] >= 1:
            return None
        inside.append(x[0])
        return point(x, -((x[0] - np.pi) ** 2) / 2, np.pi - x, -1.0)

    end, converged = maximise(objective, np.zeros(1), 1e-3)
    assert not converged
    assert end.x == pytest.approx(1, abs=1e-3)
    # Each step covers at least half of the way that is left.
    assert len(inside) <= 2 + np.log2(1e3)


def test_with_nothing_to_choose_the_start_is_the_peak():
    start = Point(np.empty(0), 1.0, np.empty(0), np.empty((0, 0)), None)
    assert maximise(lambda x: start, start.x, 1e-8) == (start, True)


@dataclass(frozen=True, kw_only=True)
class Parabola(CorrectedScores):
    """These scores are the gradient -x, corrected to x^2 + `lowest`."""

    lowest: float
    coarse_suffices = True
    correction = property(lambda self: self.x**2 + self.x + self.lowest)
    correction_jacobian = property(lambda self: np.diag(2 * self.x + 1))

    @classmethod
    def of(cls, x, lowest):
        plain = point(x, 0, -x, -1.0)
        at = SimpleNamespace(hessian=plain.hessian, in_all=lambda: plain)
        return cls(x=x, at=at, lowest=lowest)

    def moved(self, x):
        return self.of(x, self.lowest)

    def measured(self, vm):
        return self

    def refined(self, distance):
        return self, True


def root_of_parabola(lowest, tolerance=1e-8):
    start = Parabola.of(np.array([3.0]), lowest)
    return start.root(np.zeros((1, 1)), np.eye(1), tolerance, 0.1)


@pytest.mark.parametrize("tolerance", [1e-8, 0.0])
def test_a_root_is_found_from_a_guess_that_points_the_wrong_way(tolerance):
    end = root_of_parabola(-2.0, tolerance)
    assert end.converged
    assert end.x == pytest.approx(np.sqrt(2))


def test_scores_with_no_root_end_at_their_shortest():
    end = root_of_parabola(1.0)
    assert not end.converged
    assert end.values == pytest.approx(1, abs=0.01)


def test_a_singular_jacobian_gives_no_covariance():
    assert np.isnan(bread(np.ones((2, 2)))).all()


@pytest.mark.parametrize(
    ("model", "theta"),
    [
        (ConstantPsi(), [0.3]),
        (LinearPsi(), [0.1, 0.3]),
        (CustomPsi(lambda t, z: t[1] * np.tanh(t[0] * z[:, 0] + 1)), [0.5, 0.3]),
        # The first step, of 1e-4 of the parameter, is far too short to move psi.
        (CustomPsi(lambda t, z: t[1] * np.tanh(t[0] * z[:, 0] + 1)), [1e-9, 0.3]),
    ],
    ids=["constant", "linear", "custom", "custom near zero"],
)
def test_each_psi_has_the_derivatives_of_its_values(model, theta):
    z, weights = np.random.default_rng(0).normal(size=(2, 20, 1))
    theta, weights = np.array(theta), weights[:, 0]

    def values(at):
        return np.broadcast_to(model.values(at, z), len(z))

    def gradient(at):
        steps = 1e-4 * np.eye(len(at))
        return (
            np.array([weights @ (values(at + h) - values(at - h)) for h in steps])
            / 2e-4
        )

    assert_allclose(model.jacobian(theta, z), jacobian(values, theta), atol=1e-6)
    assert_allclose(
        model.curvature(theta, z, weights), jacobian(gradient, theta), atol=1e-4
    )
