"""This module writes a sample down as a user would, and fits a model to it."""

import copy
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd
from libpysal.graph import Graph
from libpysal.weights import W

import spreg_endog as se

from .choices import Named, Weights, copula, gs2sls, has_map, listed, panel
from .draw import Draw
from .dropping import (
    COLUMN_OPTIONS,
    complete_rows,
    earlier_rows,
    read_lag,
    without_new_islands,
)
from .sample import Sample

# A case passes these arguments of the constructors itself. The others are options.
DATA_ARGUMENTS = {"y", "x", "z", "yend", "q", "w", "ids"}
DATA_ARGUMENTS |= {f"name_{role}" for role in ("y", "x", "z", "yend", "q")}

# In each kind of text, the order of the alphabet is not the order of time.
_MONTHS = pd.period_range("2003-09", periods=12, freq="M")
_STAGES = ["seed", "shoot", "leaf", "bud", "flower", "fruit", "harvest", "fallow"]
PERIODS = {
    "years": pd.Index(range(1995, 2007)),
    "months": _MONTHS.strftime("%b %Y"),
    "quarters": pd.period_range("2003Q3", periods=12, freq="Q").strftime("Q%q %Y"),
    "waves": pd.Index([f"wave {number}" for number in range(8, 20)]),
    "dates": _MONTHS.to_timestamp(),
    "periods": _MONTHS,
    "categories": pd.CategoricalIndex(_STAGES, _STAGES, ordered=True),
}


def _is_unchanged(value, before):
    """Say whether an input still equals the copy that was taken of it."""
    if isinstance(value, W):
        return (value.id_order, value.weights) == before
    if isinstance(value, np.ndarray):
        return pd.DataFrame(value).equals(pd.DataFrame(before))
    return value.equals(before) if hasattr(value, "equals") else value == before


@dataclass
class Case:
    """One way to write a sample down, and to hand it to the draw's class.

    `order` and `naming` seed the order of the rows and the labels of the units and the
    groups; zero keeps those of the sample. A variable is written as its value times its
    entry of `scales`, plus its entry of `origins`. `library` holds a formula's table.
    `changes` holds options that replace the draw's. If `is_cut`, the user has cut the
    table and the weights to the rows that the fit keeps, and has made any lag() as the
    column "lagged".
    """

    draw: Draw
    sample: Sample
    order: int = 0
    naming: int = 0
    scales: dict = field(default_factory=dict)
    origins: dict = field(default_factory=dict)
    library: str = "pandas"
    changes: dict = field(default_factory=dict)
    is_cut: bool = False
    _inputs: list = field(default_factory=list, init=False)

    def watched(self, name, value):
        """Return an input, and keep a copy by which to see whether it gets changed."""
        if isinstance(value, W):
            before = list(value.id_order), copy.deepcopy(value.weights)
        else:
            before = copy.deepcopy(value)
        self._inputs.append((name, value, before))
        return value

    def changed_inputs(self):
        """Return the names of the inputs that no longer equal their copies."""
        return [name for name, *pair in self._inputs if not _is_unchanged(*pair)]

    # The order and the labels of the rows.

    def _permutation(self, n, seed, purpose):
        rng = self.draw.rng(f"{purpose} {seed}")
        return rng.permutation(n) if seed else np.arange(n)

    @cached_property
    def unit_labels(self):
        """Return the label of each unit of the sample."""
        numbers = 1 + self._permutation(self.draw.units, self.naming, "names")
        if self.draw.unit_names == "text":
            return pd.Index([f"town {number}" for number in numbers], name="unit")
        return pd.Index(numbers, name="unit")

    @cached_property
    def _index(self):
        """Return the label of each row of the sample, in the sample's order."""
        table = self.sample.table
        units = self.unit_labels[table.unit.to_numpy()]
        if not panel(self.draw):
            return units
        periods = PERIODS[self.draw.spelling][table.period.to_numpy()]
        return pd.MultiIndex.from_arrays([units, periods], names=["unit", "period"])

    @cached_property
    def is_kept(self):
        """Mark the sample's rows that the fit keeps, among them the first period's."""
        if not self.draw.loses_rows:
            return np.ones(len(self._index), bool)
        whole = replace(self, is_cut=False)
        ws = [whole.first_w] + [whole._among_rows("borders", "row")] * bool(
            self.draw.several
        )
        is_complete = complete_rows(self.draw, self.sample)
        return without_new_islands(is_complete, [whole.dense(w) for w in ws])

    @cached_property
    def remaining(self):
        """Return the case on the rows that the fit keeps, from which new data come."""
        if self.is_cut or not self.draw.loses_rows:
            return self
        cut = replace(self, is_cut=True)
        cut._inputs = self._inputs
        return cut

    def _shuffled_rows(self, seed, purpose):
        rows = self._permutation(len(self._index), seed, purpose)
        return rows[self.is_kept[rows]] if self.is_cut else rows

    @cached_property
    def _rows_of_w(self):
        return self._shuffled_rows(self.order, "rows of w")

    @cached_property
    def rows(self):
        """Return the sample's row for each row of this case's table."""
        # Bare arrays have no labels, so they must be in the order of the weights.
        if self.draw.shuffled and self.draw.route != "numpy":
            return self._shuffled_rows(self.order + 1, "rows")
        return self._rows_of_w

    def rows_of(self, result):
        """Return the sample's row for each row of a result."""
        rows = self.rows[self.is_kept[self.rows]]
        if self.draw.time_lag and len(result) < len(rows):
            # The first period only supplies the lags.
            periods = self.sample.table.period.to_numpy()[rows]
            return rows[periods > periods.min()]
        return rows

    def in_sample_order(self, values):
        """Return a result that has a row for each row, as a frame in a fixed order."""
        frame = pd.DataFrame(values)
        return frame.set_axis(self.rows_of(frame)).sort_index()

    # The variables.

    def _written(self, table):
        """Return a table of the sample with this case's labels, units and origins."""
        table = table.drop(columns=["unit", "period"]).set_axis(self._index)
        for name in ("region", "block", "batch"):
            labels = self._permutation(table[name].max() + 1, self.naming, name)
            table[name] = labels[table[name]]
        for name, scale in self.scales.items():
            table[name] *= scale
        for name, origin in self.origins.items():
            table[name] += origin
        return table

    def _as_known(self, table):
        """Return this case's rows of a table of the sample, with the user's blanks."""
        table = self._written(table)
        for name, is_blank in self.sample.blanks.items():
            table[name] = table[name].mask(is_blank.to_numpy())
        if self.is_cut and self.draw.lag_term:
            name, k = read_lag(self.draw.lag_term)
            earlier = earlier_rows(self.sample, k)
            table["lagged"] = np.where(earlier < 0, np.nan, table[name].iloc[earlier])
        return table.iloc[self.rows]

    @cached_property
    def table(self):
        """Return all the variables, with the units and the periods as the index."""
        return self._as_known(self.sample.table)

    def moved(self, names):
        """Return the table with some variables raised in the first units of the map."""
        table = self.sample.table.copy()
        is_moved = (table.unit < self.draw.units // 3).to_numpy()
        for name in names:
            table[name] += 0.3 * is_moved
        return self._as_known(table), is_moved[self.rows]

    @property
    def z_names(self):
        """Return the names of the variables from which W is built."""
        return ["z1", "z2"][: self.draw.n_z or 1]

    @property
    def _terms(self):
        time_terms = [self.draw.time_terms] if self.draw.time_terms else []
        terms = ["x1", "x2", *time_terms, *(self.draw.terms or [])]
        if self.draw.lag_term:
            terms.append("lagged" if self.is_cut else self.draw.lag_term)
        return terms

    @property
    def formula(self):
        """Return the text of the formula, with any effects that follow its bar."""
        text = "y ~ " + " + ".join(self._terms)
        text += " - 1" * (self.draw.constant is False)
        if self.draw.bar and self.draw.absorb:
            text += " | " + " + ".join(listed(self.draw.absorb))
        return text

    def regressors(self, table):
        """Return the columns of x that the formula would make, built by hand."""
        columns = {
            "I(x1 ** 2)": table.x1**2,
            "x1:x2": table.x1 * table.x2,
            "C(year)": table.year.astype("category").rename("year"),
        }
        x = pd.DataFrame({t: columns.get(t, table.get(t)) for t in self._terms})
        if self.draw.route != "numpy":
            return x
        parts, keep_all = [], self.draw.constant is False
        for name, column in x.items():
            if name in ("kind", "C(year)"):
                column = pd.get_dummies(column, prefix=name, drop_first=not keep_all)
                keep_all = False
            parts.append(column)
        return pd.concat(parts, axis=1).astype(float)

    def as_given(self, name, values):
        """Return pandas columns in the form in which this case's route passes them."""
        bare = self.draw.route == "numpy"
        return self.watched(name, values.to_numpy(copy=True) if bare else values)

    def as_data(self, table):
        """Return a table in the form in which a formula gets it."""
        return table.reset_index() if self.draw.keys_in_columns else table

    # The weights.

    def _among_units(self, name):
        """Return one of the sample's matrices as libpysal's weights."""
        units = self._permutation(self.draw.units, self.order, "units of w")
        if not panel(self.draw):
            units = self._rows_of_w
        matrix = self.sample.matrices[name][np.ix_(units, units)]
        labels = self.unit_labels[units].to_numpy()
        rows = dict(zip(labels.tolist(), matrix, strict=True))
        neighbors = {label: labels[row > 0].tolist() for label, row in rows.items()}
        values = {label: row[row > 0].tolist() for label, row in rows.items()}
        return W(neighbors, values, id_order=list(rows), silence_warnings=True)

    def _among_rows(self, name, normalize=None):
        w = self._among_units(name)
        if self.draw.graph and name == "links":
            w = Graph.from_W(w)
        if normalize:
            w = se.normalize_weights(w, normalize)
        if panel(self.draw):
            w = se.panel_weights(w, self._index[self._rows_of_w])
        return w

    @cached_property
    def first_w(self):
        """Return the first lag matrix, which is built from z if there is a kernel."""
        draw = self.draw
        if draw.kernel is None:
            return self._among_rows("links", draw.normalize)
        on_map = has_map(draw) or draw.links == "inverse distance"
        z = self._written(self.sample.table)[self.z_names].iloc[self._rows_of_w]
        # A floor and a bandwidth are in z's units, so they are rescaled with z.
        unit = self.scales.get("z1", 1)
        return se.economic_weights(
            self._among_rows("links") if on_map else None,
            self.watched("z of economic_weights", z),
            kernel=draw.kernel,
            normalize=draw.normalize,
            k=5 if draw.links == "nearest in z" else None,
            over_time=draw.over_time,
            **{"bandwidth" if draw.kernel == "exponential" else "floor": 0.7 * unit},
        )

    def weights(self, name):
        """Return the weights that an option names: "borders" or "kernel"."""
        w = self._among_rows(name, "row" if name == "borders" else None)
        if self.draw.square_frames:
            frame = pd.DataFrame(w.sparse.toarray(), w.id_order, w.id_order)
            w = frame.iloc[:, ::-1]
        return self.watched(name, w)

    def dense(self, w):
        """Return weights as an array whose rows are in the sample's order."""
        matrix = w.sparse.toarray()
        labels = w.id_order if isinstance(w, W) else w.unique_ids
        place = {label: j for j, label in enumerate(labels)}
        rows = [place[label] for label in self._index]
        return matrix[np.ix_(rows, rows)]

    @cached_property
    def w(self):
        """Return the model's argument `w`: one matrix, a list or a dict."""
        first = self.watched("w", self.first_w)
        if not self.draw.several:
            return first
        named = {"alike": first, "near": self.weights("borders")}
        return named if self.draw.several == "dict" else list(named.values())

    # The call.

    def _labels(self, names):
        """Return the columns of labels that a formula would find by these names."""
        table = self.table.reset_index().set_axis(self.table.index)
        columns = {}
        for name in listed(names):
            first, *others = name.split("^")
            columns[name] = table[first]
            for other in others:
                joined = columns[name].astype(str) + table[other].astype(str)
                columns[name] = joined.mask(columns[name].isna())
        frame = pd.DataFrame(columns)
        return frame[names] if isinstance(names, str) else frame

    def argument(self, name, value):
        """Return the value of an option in the form in which this case passes it."""
        if isinstance(value, Weights):
            return self.weights(value.name)
        if isinstance(value, Named):
            return value.value
        if name in COLUMN_OPTIONS and value and self.draw.route != "formula":
            return self.as_given(name, self._labels(value))
        return self.watched(name, copy.deepcopy(value))

    @property
    def z_role(self):
        """Return the constructor's name for the endogenous variables."""
        return "yend" if gs2sls(self.draw) else "z"

    @property
    def _roles(self):
        """Return the names of the columns in z and in q, or None for an empty role."""
        draw = self.draw
        roles = {self.z_role: self.z_names if draw.n_z else None}
        if not copula(draw):
            roles["q"] = ["q1", "q2", "q3"][: draw.n_q] if draw.n_q else None
        return roles

    def variables(self, table):
        """Return the columns of a table that are y, x, z and q, by their arguments."""
        given = {"y": table["y"], "x": self.regressors(table)}
        return given | {role: table[v] for role, v in self._roles.items() if v}

    def fit(self):
        """Fit the draw's model, by the draw's route."""
        draw, roles = self.draw, self._roles
        options = draw.options | self.changes
        options = {k: self.argument(k, value) for k, value in options.items()}
        if draw.route == "formula":
            return self._fit_formula(roles, options)
        for role, values in self.variables(self.table).items():
            roles[role] = self.as_given(role, values)
            if draw.route == "numpy":
                options[f"name_{role}"] = "y" if role == "y" else list(values)
        return draw.estimator(w=self.w, **roles, **options)

    def _fit_formula(self, roles, options):
        options.pop("constant", None)
        if self.draw.bar:
            options.pop("absorb", None)
        if self.draw.keys_in_columns and not panel(self.draw):
            options["ids"] = "unit"
        data = self.as_data(self.table)
        if self.library == "polars":
            import polars

            kinds = {"period": polars.Enum(_STAGES)}
            is_ordered = self.draw.spelling == "categories"
            data = polars.from_pandas(data).cast(kinds if is_ordered else {})
        elif self.library == "arrow":
            import pyarrow

            data = pyarrow.Table.from_pandas(data, preserve_index=False)
        data = self.watched("data", data)
        roles = {role: " + ".join(names) for role, names in roles.items() if names}
        estimator = self.draw.estimator
        return estimator.from_formula(self.formula, data, self.w, **roles, **options)
