"""This example asks whether poverty spills over between Georgia's counties."""

import argparse
import textwrap

import geopandas
import numpy as np
from libpysal import examples, weights

from . import ML_Endog_W, economic_weights


def _say(text: str) -> None:
    print(textwrap.fill(text, 84), end="\n\n")


def main() -> None:
    """Fit Qu and Lee's model, try its rivals, and follow its summary's advice."""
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
        f"model controls for z, and puts the spillover, rho, at {first.rho:.2f}. Its "
        "summary asks for spatial error dependence and robust standard errors, which "
        "give:"
    )
    model = first.refit(m="links", robust="qml")
    print(model.summary, end="\n\n")

    _say("Here is the first model under each rival explanation of its rho:")
    print(first.rivals(progress=False), end="\n\n")

    low, high = model.to_frame().loc["W_PctPov", ["lower", "upper"]]
    conclusion = "A spillover remains."
    if low < 0 < high:
        conclusion = "What looked like a spillover is explained as well by the errors."
    _say(
        f"The errors are spatially dependent: lambda is {model.lam:.2f} (p = "
        f"{model.lambda_test().pvalue:.1g}). In the fit that follows the summary's "
        f"advice, rho is {model.rho:.2f}, with a 95% interval from {low:.2f} to "
        f"{high:.2f}. {conclusion}"
    )


if __name__ == "__main__":
    main()
