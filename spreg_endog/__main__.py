"""``python -m spreg_endog``: poverty in Georgia's counties, with an endogenous W."""

import argparse
import contextlib
import io
import warnings

import geopandas
import numpy as np
import spreg
from libpysal import examples, weights

from . import ML_Endog_W, economic_weights


def main() -> None:
    """Fit the model and print it beside the conventional estimate of rho."""
    argparse.ArgumentParser(
        prog="python -m spreg_endog", description=__doc__
    ).parse_args()
    counties = geopandas.read_file(examples.get_path("G_utm.shp"))
    y, x = counties["PctPov"], counties[["PctRural", "PctBlack", "PctEld"]]
    z = np.log(counties["PctBach"]).rename("log_PctBach")
    queen = weights.Queen.from_dataframe(counties, use_index=False)
    print("Poverty in Georgia's 159 counties, 1990. Neighbours count for more the")
    print("closer their log share of graduates.")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        w = economic_weights(queen, z)
    for warning in caught:
        print(f"Note: {warning.message}")

    model = ML_Endog_W(y, x, z, w, name_ds="Georgia", name_w="queen/|dz|")
    with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        plain = spreg.ML_Lag(y.to_numpy()[:, None], x.to_numpy(), w, spat_impacts=None)
    print(f"\n{model.summary}\n")
    print(f"{'':<46}{'rho':>8}{'error':>8}")
    for label, fit in (
        ("Conventional, W exogenous (spreg.ML_Lag)", plain),
        ("W endogenous (spreg_endog.ML_Endog_W)", model),
    ):
        print(f"{label:<46}{fit.betas[-1, 0]:8.4f}{fit.std_err[-1]:8.4f}")


if __name__ == "__main__":
    main()
