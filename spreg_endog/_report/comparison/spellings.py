"""This module finds the names in several models that spell the same term.

For example, a:b, b:a and I(a * b) are one term, and so are g[T.1] and C(g)[T.1]. A
comparison shows such a term in one row, under the first spelling that it meets.
"""

import re
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping

from ..._hypotheses.coefficient_names import standard_factors
from .fit_record import ComparedFit

# Other programs, and other classes of spreg's, use these names.
_SYNONYMS = {"Intercept": "CONSTANT", "sig2_u": "sigma2_u"}


def _meaning(name: str, fit: ComparedFit) -> Hashable:
    """Return a value that is equal for all spellings of one of this fit's terms."""
    # A spatial lag, a regime or a control term puts a prefix before a regressor's name.
    matches = [v for v in fit.regressors if name == v or name.endswith(f"_{v}")]
    term = max(matches, key=len, default=name)
    # Without a formula, male:female might be a ratio, unless both are regressors too.
    if ":" in term and not (fit.has_formula or {*term.split(":")} <= {*fit.regressors}):
        return name
    # A Wald test does not drop "np.", since there log(a) may be the log of a slope.
    bare = re.sub(r"(?<![\w.])(np|numpy)\.(?=\w+\()", "", _SYNONYMS.get(term, term))
    return name.removesuffix(term), standard_factors(bare)


def common_spellings(
    names: Mapping[str, Iterable[str]], fits: Mapping[str, ComparedFit]
) -> dict[str, dict[str, str]]:
    """Return, for each model, the names that must change and what they change to.

    Both arguments and the result are keyed by the models' headings. If any one model
    has a term under two spellings, that term keeps all its spellings, so two numbers
    of one model never share a row.
    """
    meanings = {
        heading: {name: _meaning(name, fits[heading]) for name in own}
        for heading, own in names.items()
    }
    first: dict[Hashable, str] = {}
    repeated = set()
    for own in meanings.values():
        repeated |= {key for key, count in Counter(own.values()).items() if count > 1}
        for name, meaning in own.items():
            first.setdefault(meaning, name)

    changes: dict[str, dict[str, str]] = {heading: {} for heading in meanings}
    for heading, own in meanings.items():
        taken = set(own)
        for name, meaning in own.items():
            if meaning not in repeated and first[meaning] not in taken:
                changes[heading][name] = first[meaning]
                taken.add(first[meaning])
    return changes
