"""This example asks whether poverty spills over between Georgia's counties."""

import argparse
import textwrap
import warnings

import geopandas
import numpy as np
from libpysal import examples, weights

from . import ML_Endog_W, SpregEndogWarning, economic_weights


def _say(text: str) -> None:
    print(textwrap.fill(text, 84), end="\n\n")


def main() -> None:
    """Fit Qu and Lee's model, refit it as recommended, and try its rivals."""
    argparse.ArgumentParser(
        prog="python -m spreg_endog", description=__doc__
    ).parse_args()
    counties = geopandas.read_file(examples.get_path("G_utm.shp"))
    y = counties["PctPov"]
    x = counties[["PctRural", "PctBlack", "PctEld"]]
    z = np.log(counties["PctBach"]).rename("log_PctBach")
    queen = weights.Queen.from_dataframe(counties, use_index=False)
    w = economic_weights(queen, z, floor=z.std() / 10)

    first = ML_Endog_W(y, x, z, w, name_ds="Georgia", name_w="queen/|dz|")
    _say(
        "Poverty in Georgia's 159 counties, 1990. A neighbour counts for more the "
        "closer its log share of graduates, z. Does poverty spill over? Qu and Lee's "
        f"model controls for z, and puts the spillover, rho, at {first.rho:.2f}. But "
        "that model assumes independent errors, which real data seldom have. "
        "recommended() allows for more:"
    )
    # The summary repeats each warning.
    with warnings.catch_warnings(action="ignore", category=SpregEndogWarning):
        model = first.recommended()
    print(model.summary, end="\n\n")

    _say("Here is the first model under each rival explanation of its rho:")
    rivals = first.rivals(progress=False)
    print(rivals, end="\n\n")

    low, high = model.to_frame().loc["W_PctPov", ["lower", "upper"]]
    estimates = rivals.spillovers()["estimate"]
    conclusion = "A spillover remains."
    if estimates.min() < 0 < estimates.max():
        conclusion = "These data do not settle whether poverty spills over."
    _say(
        f"In the recommended fit rho is {model.rho:.2f}, with a 95% interval from "
        f"{low:.2f} to {high:.2f}. Among the rivals it runs from {estimates.min():.2f} "
        f"to {estimates.max():.2f}. {conclusion}"
    )


if __name__ == "__main__":
    main()
