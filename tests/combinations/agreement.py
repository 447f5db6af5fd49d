"""This module compares the results of two fits that should be the same."""

import re

import numpy as np
import pandas as pd

import spreg_endog as se

# Two estimates may differ by this share of a standard error, and so may two standard
# errors. The root of a test statistic counts standard errors, so it may differ by this
# much too, or by this share of itself if it is above one.
TOLERANCE = 0.01
# A prediction has no standard error. This is about that of a mean of y in our samples.
_PREDICTION_SE = 0.1
_LR = "Endogeneity (LR)"
_ESTIMATES = ("estimate", "psi", "change", "fixed_w", "through_w")
_STATISTICS = ("statistic", "df", "df_resid")


def _label(name):
    """Return a row's or a column's name, spelled alike for a formula and for arrays."""
    name = re.sub(r"lag\([\w, ]+\)", "lagged", str(name))
    return re.sub(r"\[(?:T\.)?(\w+)\]", r"_\1", re.sub(r"C\((\w+)\)", r"\1", name))


def numbers(value):
    """Return a result as a dict from a label to a number and its standard error.

    A statistic has None for its standard error.
    """
    if isinstance(value, se.Rivals):
        value = value.spillovers()
    if isinstance(value, se.SpatialResults):
        value = value.to_frame()
    if isinstance(value, se.HypothesisTest):
        found = {name: getattr(value, name) for name in _STATISTICS}
        return {k: (float(v), None) for k, v in found.items() if v is not None}
    if isinstance(value, dict):
        return {
            f"{key} {label}": pair
            for key, item in value.items()
            for label, pair in numbers(item).items()
        }
    found, rows = {}, [_label(row) for row in value.index]
    for name, column in value.items():
        if name in _STATISTICS:
            std_err = [None] * len(column)
        elif name == "prediction":
            std_err = [_PREDICTION_SE] * len(column)
        elif name in _ESTIMATES:
            std_err = value["std_err"]
        elif f"{name}_se" in value:
            std_err = value[f"{name}_se"]
        else:
            continue
        pairs = zip(pd.to_numeric(column).astype(float), std_err, strict=True)
        found |= zip((f"{row} {_label(name)}" for row in rows), pairs, strict=True)
    if len(value) and not found:
        raise TypeError(f"The tester cannot compare the columns {list(value)}.")
    return found


def _is_close(a, b, allowed):
    return a == b or (np.isnan(a) and np.isnan(b)) or abs(a - b) <= allowed


def _statistics_agree(a, b, tolerance):
    a, b = (np.sign(value) * np.sqrt(abs(value)) for value in (a, b))
    return _is_close(a, b, tolerance * max(1, abs(a)))


def _estimates_agree(first, second, scale, tolerance):
    """Compare two estimates and their standard errors.

    When a variable is multiplied by `scale`, an estimate and its standard error are
    both multiplied by one whole power of `scale`, which is divided out here.
    """
    (a, a_se), (b, b_se) = first, second
    if np.all(np.abs([a, a_se, b, b_se]) < 1e-14):
        # All four are rounding errors in a number that is exactly zero.
        return True
    # Rounding leaves a trace in a number that is exactly zero, or is known exactly.
    rounding = 1e-10 * min(1, 1 / scale)
    if scale != 1:
        sizes = (a_se, b_se) if a_se > 0 and b_se > 0 else (abs(a), abs(b))
        if all(0 < size < np.inf for size in sizes):
            factor = scale ** round(np.log(sizes[1] / sizes[0]) / np.log(scale))
            b, b_se = b / factor, b_se / factor
            # Both are now in the first fit's units, as when there is no scale.
            rounding = 1e-10
    allowed = tolerance * (a_se if a_se > 0 else abs(a)) + rounding
    return _is_close(a, b, allowed) and _is_close(a_se, b_se, allowed)


def _shown(pair):
    if pair is None:
        return "absent"
    return f"{pair[0]:.6g}" + ("" if pair[1] is None else f" ({pair[1]:.6g})")


def _without_one_answer(value):
    """Name the parts of a result that say that their own search failed.

    Like any fit that is flagged, they count in no verdict and need not agree. They
    are the likelihood-ratio test of endogeneity, which fits a second model, and rivals.
    """
    if isinstance(value, se.HypothesisTest):
        return (
            {"statistic"} if value.name == _LR and np.isnan(value.statistic) else set()
        )
    if _LR in getattr(value, "attrs", {}).get("left_out", ()):
        return {_LR}
    headings = value.models if isinstance(value, se.Rivals) else ()
    found = (re.fullmatch(r"(.*) \((not \w+|unstable)\)", v) for v in headings)
    return {each[1] for each in found if each}


def _with_two_peaks(value):
    """Name the rivals which warn that a second peak of the likelihood is as high.

    A search may end at either, as it may for a first fit that gives this warning.
    """
    fits = value.models if isinstance(value, se.Rivals) else {}
    warned = {name: " ".join(fit.warnings) for name, fit in fits.items() if fit}
    return {name for name, text in warned.items() if "fits about as well" in text}


def differences(first, second, scale=1, tolerance=TOLERANCE):
    """Return, by label, a description of each number in which two results differ."""
    skipped = _without_one_answer(first) | _without_one_answer(second)
    skipped |= _with_two_peaks(first) & _with_two_peaks(second)
    first, second = numbers(first), numbers(second)
    found = {}
    for label in first | second:
        if any(name in label for name in skipped):
            continue
        a, b = first.get(label), second.get(label)
        if a is None or b is None:
            agree = False
        elif a[1] is None:
            agree = _statistics_agree(a[0], b[0], tolerance)
        else:
            agree = _estimates_agree(a, b, scale, tolerance)
        if not agree:
            found[label] = f"{label} is {_shown(a)}, then {_shown(b)}"
    return found
