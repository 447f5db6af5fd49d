"""The arguments that choose the kind of standard errors."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._base import options
from .._base.notes import Note
from .._covariance.kinds import HAC, Cluster, Covariance, EqualVariances, White
from .._data.panel import Absorbed
from ..exceptions import FewClustersWarning
from .groups import read_groups
from .rows import Clues, Units
from .spatial import read_beside

IV_KINDS = (None, "white", "hac", "cluster")
FEW_CLUSTERS = 30


@dataclass(frozen=True)
class Errors:
    """The arguments robust, gwk and clusters."""

    robust: str | None = None
    gwk: Any = None
    clusters: Any = None

    @classmethod
    def asked(
        cls,
        robust: Any,
        allowed: tuple[str | None, ...],
        gwk: Any = None,
        clusters: Any = None,
    ) -> "Errors":
        robust = options.choice("robust", robust, allowed)
        for kind, name, value in (
            ("hac", "gwk", gwk),
            ("cluster", "clusters", clusters),
        ):
            if (robust == kind) != (value is not None):
                raise ValueError(
                    f"robust={kind!r} and {name}= go together: pass both or neither."
                )
        return cls(robust, gwk, clusters)

    def read(
        self, units: Units, clues: Clues, absorbed: Absorbed | None
    ) -> tuple[Covariance, list[Note]]:
        """The kind of covariance for these rows, and any doubts about it."""
        kind, notes = self._kind(units, clues)
        if absorbed is not None:
            kind.spared = int(absorbed.singletons.sum())
        if absorbed is not None and isinstance(kind, Cluster):
            for codes in absorbed.own.factors:
                cluster = np.empty(codes.max() + 1, int)
                cluster[codes] = kind.codes
                if (cluster[codes] == kind.codes).all():
                    kind.spared = max(kind.spared, len(cluster))
        return kind, notes

    def _kind(self, units: Units, clues: Clues) -> tuple[Covariance, list[Note]]:
        if self.gwk is not None:
            kernel, notes = read_beside(self.gwk, units, "gwk", diagonal=1.0)
            if np.abs(kernel.data).max() > 1 + 1e-6:
                raise ValueError(
                    "gwk has weights above one, so it is no kernel. Build it with "
                    "libpysal.weights.Kernel, and leave it untransformed."
                )
            return HAC(kernel), notes
        if self.clusters is None:
            return White() if self.robust else EqualVariances(), []
        kind = Cluster(read_groups(self.clusters, "clusters", units, clues)[0])
        if kind.count < 2:
            raise ValueError("clusters has one group; it needs many.")
        # Unequal clusters act like fewer equal ones.
        sizes = np.bincount(kind.codes).astype(float)
        effective = sizes.sum() ** 2 / (sizes @ sizes)
        text = (
            f"There are {kind.count} clusters, worth {effective:.0f} of equal size. "
            f"With fewer than {FEW_CLUSTERS}, clustered standard errors run small."
        )
        return kind, [(FewClustersWarning, text)] if round(
            effective
        ) < FEW_CLUSTERS else []
