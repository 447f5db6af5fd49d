"""The calls whose results are recorded for release 0.3.0 and later releases.

A case is named "<estimator> <data> <options>", and may end with ": <result>". The
estimator is a key of `helpers.FITS`, and the other words are keys of `DATA`, `OPTIONS`
and `RESULTS` below. Add cases freely, but never change what a recorded name means.
The cases use public names only.
"""

import warnings
from dataclasses import replace

import numpy as np
from libpysal.weights import Kernel

import spreg_endog as se

from .helpers import FITS, lattice, neighbours, table


def cross_section(side=12, links=lattice, **weighting):
    """Return the helpers' data, with weights that are built from its z."""
    z = table(lattice(side)).z
    w = se.economic_weights(links(side), z, floor=0.5, **weighting)
    frame = table(w)
    return se.dgp.Sample(frame.y, frame[["a", "b"]], z, frame[["q1", "q2"]], w, {})


def panel_with(over_time):
    """Return a panel whose weights take z's mean, first or previous value."""
    sample = se.dgp.panel(36, 5, seed=0)
    w = se.economic_weights(lattice(6), sample.z, floor=0.5, over_time=over_time)
    return replace(sample, w=w)


def kernel(sample):
    """Return kernel weights for a cross section on a square lattice."""
    n = len(sample.y)
    points = np.column_stack(np.divmod(np.arange(n), round(n**0.5))).astype(float)
    return Kernel(points, bandwidth=2.5)


def rows(sample):
    return np.arange(len(sample.y))


DATA = {
    "cross": cross_section,
    "every_pair": lambda: cross_section(links=lambda side: None),
    "nearest": lambda: cross_section(links=lambda side: None, k=5),
    "nearest_links": lambda: cross_section(k=3, kernel="exponential"),
    # Above 2,000 rows the robust correction is approximated.
    "large": lambda: se.dgp.endog_w(48**2, n_q=1, errors="heteroskedastic", seed=0),
    "varying": lambda: se.dgp.ehsar(196, seed=0),
    "flows": lambda: se.dgp.flows(196, seed=0),
    "panel": lambda: se.dgp.panel(36, 5, seed=0),
    "panel_mean": lambda: panel_with("mean"),
    "panel_first": lambda: panel_with("first"),
    "panel_previous": lambda: panel_with("previous"),
    "dynamic": lambda: se.dgp.panel(100, 7, gamma=0.3, z_past=0.3, seed=0),
    "holes": lambda: se.dgp.panel(36, 7, gamma=0.3, missing=0.1, seed=0),
    "common": lambda: se.dgp.panel(36, 12, factors=1, seed=0),
}
OPTIONS = {
    "white": lambda s: {"robust": "white"},
    "cluster": lambda s: {"robust": "cluster", "clusters": rows(s) // 4},
    "two_way": lambda s: {
        "robust": "cluster",
        "clusters": np.column_stack([rows(s) // 4, rows(s) % 35]),
    },
    "by_unit": lambda s: {"robust": "cluster", "clusters": "unit"},
    "hac": lambda s: {"robust": "hac", "gwk": kernel(s)},
    "hac_cluster": lambda s: OPTIONS["hac"](s) | {"clusters": rows(s) // 4},
    "m": lambda s: {"m": "links"},
    "groups": lambda s: {"absorb": rows(s) // 24},
    "units": lambda s: {"absorb": "unit"},
    "effects": lambda s: {"absorb": ["unit", "period"]},
    "no_z": lambda s: {"z": None, "q": None},
    "several": lambda s: {"w": [s.w, neighbours(len(s.y))]},
    "factor": lambda s: {"factors": 1},
    "auto_factors": lambda s: {"factors": "auto"},
    "time_lag": lambda s: {"time_lag": True},
    "system": lambda s: {"time_lag": "system"},
    "spline": lambda s: {"z_spline": 3},
    "slopes": lambda s: {"z_slopes": True},
    "quadratic": lambda s: {"control_degree": 2},
    "slx": lambda s: {"slx_lags": 1},
    "wz": lambda s: {"slx_lags": 1, "slx_vars": ["a", "z"]},
    "efficient": lambda s: {"efficient": True},
    "w_iv": lambda s: {"w_iv": s.w_iv},
    "no_lambda": lambda s: {"error_lag": False},
    "approx": lambda s: {"logdet": "approx"},
}
# These take the place of an estimator: the class, the formula and other arguments.
FORMULAS = {
    "ml_formula": (se.ML_Endog_W, "y ~ a * b + I(a**2)", {"z": "z"}),
    "gm_formula": (se.GM_Endog_W, "y ~ a + np.log(b) + [z ~ q1 + q2]", {}),
    "het_formula": (se.GS2SLS_Het, "y ~ a + C(b > 1) + [z ~ q1 + q2]", {}),
}


def public(thing):
    return [name for name in dir(thing) if not name.startswith("_")]


def values(array):
    return np.asarray(array, float).ravel().tolist()


def labels(frame):
    """Return the names by which a program reads a frame."""
    return {
        "index": [str(label) for label in frame.index],
        "index names": [str(name) for name in frame.index.names],
        "columns": [str(label) for label in frame.columns],
        "attrs": sorted(key for key in frame.attrs if not key.startswith("_")),
    }


def contents(frame, step=1):
    """Return a frame's names, and the numbers in every `step`-th row, by column."""
    frame = frame.iloc[::step]
    numeric = frame.select_dtypes("number")
    return labels(frame) | {"values": {str(c): values(numeric[c]) for c in numeric}}


def outcome(test):
    """Return the statistic and p-value of a test, or of each in a dictionary."""
    if isinstance(test, dict):
        return {name: outcome(each) for name, each in test.items()}
    return values([test.statistic, test.pvalue])


def estimates(model):
    return {
        "name_x": model.name_x,
        "betas": values(model.betas),
        "std_err": values(model.std_err),
    }


def fit_results(model, sample):
    """Return what is recorded of a case that names no other result."""
    diagnostics = model.diagnostics()
    out = estimates(model) | {
        "lower": values(model.to_frame()["lower"]),
        "fit": values([model.n, model.sig2, model.pr2, model.pr2_e, model.aic or 0]),
        "impacts": values(model.impacts()),
        "diagnostics": {k: values(v) for k, v in diagnostics["statistic"].items()},
        "left_out": sorted(diagnostics.attrs["left_out"]),
    }
    if model.first_stage is not None:
        out["first_stage"] = values(model.first_stage.to_frame().iloc[:, :2])
    return out


def frames(model, sample):
    return {
        "to_frame": contents(model.to_frame()),
        "diagnostics": contents(model.diagnostics()),
        "instrument_strength": contents(model.instrument_strength()),
        "impacts": contents(model.impacts(0.9)),
        "impacts_table": labels(model.impacts_table().to_frame()),
    }


def rivals(model, sample):
    found = model.rivals(progress=False)
    frame = found.spillovers()
    return contents(frame) | {
        "attributes": public(found),
        "models": list(found.models),
        "failures": list(found.failures),
        "called_for": dict(
            zip(map(str, frame.index), map(str, frame.called_for), strict=True)
        ),
        "options": dict(zip(map(str, frame.index), frame.options, strict=True)),
    }


def scenario(model, sample):
    found = model.scenario(z=sample.z.where(sample.z > 0, sample.z / 2))
    out = {
        "attributes": public(found),
        "to_frame": contents(found.to_frame(), step=50),
        "mean": contents(found.mean(by=rows(sample) % 2)),
        "new x": contents(model.scenario(x=sample.x * 1.5).mean()),
    }
    if found.if_direct is not None:
        out["if_direct"] = contents(found.if_direct.mean())
    return out


def bootstrap(model, sample):
    found = model.bootstrap(8, seed=0, progress=False)
    return contents(found.to_frame()) | {"attributes": public(found)}


def comparison(model, sample):
    found = se.compare(model, model.refit(slx_lags=1), impacts=True)
    return {
        "attributes": public(found),
        "to_frame": labels(found.to_frame()),
        "statistics": labels(found.statistics()),
    }


def anderson_rubin(model, sample):
    return {
        "test": outcome(model.anderson_rubin_test("rho = 0.3")),
        "set": contents(model.anderson_rubin_set().to_frame()),
    }


def weights(model, sample):
    w = sample.w.sparse
    return {"links": [float(w.nnz)], "lag": values((w @ rows(sample))[::20])}


RESULTS = {
    "": fit_results,
    "frames": frames,
    "rivals": rivals,
    "scenario": scenario,
    "bootstrap": bootstrap,
    "compare": comparison,
    "anderson_rubin": anderson_rubin,
    "weights": lambda m, s: estimates(m) | weights(m, s),
    "predict": lambda m, s: values(m.predict(x=s.x + 1)[::20]),
    "predict data": lambda m, s: values(m.predict(data=s.to_frame() * 1.1)[::20]),
    "marginal": lambda m, s: contents(m.marginal_impacts()),
    "unit_impacts": lambda m, s: contents(m.unit_impacts(s.x.columns[0], 0.9), 50),
    "approx impacts": lambda m, s: contents(m.impacts(method="approx")),
    "long run": lambda m, s: contents(m.impacts(horizon="long")),
    "impact_path": lambda m, s: contents(m.impact_path(2)),
    "factors": lambda m, s: values(m.factors.shape),
    "profile": lambda m, s: values(m.profile_interval("rho")),
    "lm_tests": lambda m, s: outcome(m.lm_tests()),
    "lr_test": lambda m, s: outcome(m.lr_test(m.refit(slx_lags=0))),
    "comfac_test": lambda m, s: outcome(m.comfac_test()),
    "mundlak_test": lambda m, s: outcome(m.mundlak_test()),
    "serial_test": lambda m, s: outcome(m.serial_test()),
    "factor_test": lambda m, s: outcome(m.factor_test()),
    "curvature_test": lambda m, s: outcome(m.curvature_test()),
    "wald_test": lambda m, s: outcome(m.wald_test("a / (1 - rho) = 5")),
    "refit": lambda m, s: estimates(m.refit(slx_lags=1, robust="white")),
}
# For each data set, options and result, the estimators that are recorded.
ESTIMATORS = {
    "cross white": "ml copula_ml",
    "cross cluster": "ml gmm copula_iv",
    "cross two_way": "ml gmm g2siv het",
    "cross hac": "ml gmm copula_ml",
    "cross hac_cluster": "g2siv",
    "cross m white": "ml",
    "cross m cluster": "ml gmm",
    "cross m hac": "ml gmm",
    "cross groups white": "ml",
    "cross groups cluster": "gmm",
    "cross groups hac": "ml",
    "varying white": "ehsar",
    "varying cluster": "ehsar",
    "varying quadratic": "ehsar",
    "panel effects white": "ml",
    "panel effects by_unit": "ml gmm g2siv",
    "panel effects m by_unit": "ml",
    "cross no_z": "ml g2siv gmm",
    "cross no_z m white": "ml",
    "cross several": "ml g2siv gmm copula_iv het",
    "cross several m white": "ml",
    "common factor": "ml g2siv copula_iv",
    "common auto_factors": "ml",
    "dynamic effects time_lag": "2siv g2siv gmm copula_iv copula_ml ehsar het",
    "dynamic effects system": "ml g2siv gmm ehsar",
    "dynamic units system m": "ml",
    "dynamic units system by_unit": "ml",
    "holes effects time_lag": "ml",
    "holes units system": "ml",
    "cross spline": "ml g2siv",
    "cross slopes": "g2siv",
    "cross wz": "ml g2siv",
    "cross m quadratic": "ml",
    "cross efficient": "het",
    "cross efficient cluster": "het",
    "flows no_z w_iv slx": "het",
    "cross groups": "copula_iv copula_ml many_iv",
    "cross no_lambda": "many_iv",
    "cross m approx": "ml",
    "cross white approx": "ml",
    "large white": "ml gmm",
    "large hac": "ml",
    "cross": "ml_formula gm_formula het_formula",
    "every_pair: weights": "ml",
    "nearest: weights": "ml",
    "nearest_links: weights": "g2siv",
    "panel_mean effects: weights": "g2siv",
    "panel_first effects: weights": "g2siv",
    "panel_previous effects: weights": "ml",
    "cross: frames": "ml het",
    "cross cluster: frames": "g2siv",
    "cross: rivals": "ml g2siv copula_iv het",
    "dynamic effects: rivals": "ml",
    "varying: rivals": "ehsar",
    "cross: scenario": "ml",
    "varying: scenario": "ehsar",
    "dynamic units system: scenario": "ml",
    "cross: bootstrap": "ml het",
    "cross cluster: bootstrap": "g2siv",
    "cross: compare": "ml het",
    "cross: anderson_rubin": "g2siv",
    "cross cluster: anderson_rubin": "g2siv",
    "cross slx: predict": "ml het",
    "dynamic effects time_lag: predict": "ml",
    "cross: predict data": "ml_formula gm_formula",
    "cross: marginal": "ml_formula",
    "cross spline: marginal": "ml",
    "cross slx: unit_impacts": "ml",
    "varying: unit_impacts": "ehsar",
    "cross slx: approx impacts": "ml",
    "large: approx impacts": "g2siv",
    "dynamic effects time_lag: long run": "ml",
    "dynamic effects system: long run": "ml",
    "dynamic effects system: impact_path": "ml",
    "common auto_factors: factors": "g2siv",
    "cross: profile": "ml",
    "cross: lm_tests": "ml",
    "panel effects: lm_tests": "ml",
    "cross slx: lr_test": "ml",
    "cross slx: comfac_test": "ml gmm",
    "panel effects: mundlak_test": "ml",
    "panel effects: serial_test": "ml het",
    "common effects: factor_test": "ml",
    "cross: curvature_test": "ml g2siv",
    "cross: wald_test": "ml",
    "cross cluster: wald_test": "g2siv",
    "cross: refit": "ml",
}
CASES = [
    f"{name} {rest}" for rest, names in ESTIMATORS.items() for name in names.split()
]


def observe(case):
    """Return a case's fitted model, and its results and classes of warnings."""
    call, _, result = case.partition(": ")
    name, data, *words = call.split()
    sample = DATA[data]()
    options = {key: value for w in words for key, value in OPTIONS[w](sample).items()}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        if name in FORMULAS:
            kind, formula, more = FORMULAS[name]
            model = kind.from_formula(formula, sample.to_frame(), sample.w, **more)
        else:
            given = {key: getattr(sample, key) for key in "yxzwq"}
            model = FITS[name](**(given | options))
        results = RESULTS[result](model, sample)
    ours = [w for w in caught if issubclass(w.category, se.SpregEndogWarning)]
    classes = sorted({w.category.__name__ for w in ours})
    return model, {"results": results, "warnings": classes}
