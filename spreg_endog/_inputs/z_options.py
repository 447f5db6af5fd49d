"""The arguments z_spline and z_slopes."""

from dataclasses import dataclass

from .._base import options
from .._data.columns import Columns
from .._data.z_terms import ZTerms


@dataclass(frozen=True)
class ZOptions:
    """`linear_control` says that the model has z's residual on x as a regressor."""

    spline: int = 0
    slopes: bool = False
    linear_control: bool = True

    @classmethod
    def asked(
        cls, z_spline: int, z_slopes: bool, *, linear_control: bool = True
    ) -> "ZOptions":
        spline = options.count("z_spline", z_spline, 0)
        return cls(spline, options.flag("z_slopes", z_slopes), linear_control)

    def need_line(self, q: Columns) -> bool:
        """Whether z must be a regressor, because x and the control do not span it."""
        has_terms = self.spline > 0 or self.slopes
        return has_terms and (q.k > 0 or not self.linear_control)

    def read(self, x: Columns, z: Columns) -> ZTerms:
        if not (self.spline or self.slopes):
            return ZTerms()
        if not z.k:
            raise ValueError("z_spline and z_slopes are terms in z, but z is None.")
        if self.slopes and not x.varies.any():
            raise ValueError("z_slopes multiplies x by z, but the model has no x.")
        return ZTerms.of(x, z, self.spline, self.slopes)
