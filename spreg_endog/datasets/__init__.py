"""This package holds real data for examples and studies. Nothing is downloaded.

The data keep their own licences, CC0 and CC BY 4.0. The file ``LICENSE.md`` in this
package gives each source and what was changed. Cite the source if you use the data.
"""

from importlib.resources import files

import pandas as pd
from libpysal.graph import Graph

from .._base.options import choice

__all__ = ["load", "load_links"]


def load(name: str) -> pd.DataFrame:
    """Return one of the data sets that come with the package.

    Parameters
    ----------
    name : {"counties", "pwt", "trade"}
        The data set. The manual's page on data sets explains each column.

        - ``"counties"`` has homicide rates and social conditions in 3,085 US
          counties, for the census years from 1960 to 1990. A row is a county.
        - ``"pwt"`` has output, labour and capital in 108 countries, from 1970 to
          2019. A row is a country in a year.
        - ``"trade"`` has trade among 69 countries, from 1986 to 2006, with their
          distances and borders. A row is an exporter and an importer in a year.

    Returns
    -------
    pandas.DataFrame
        A new frame, whose rows are numbered from 0. No value is missing.

    Notes
    -----
    The counties are from Messner et al. (2000) and Baller et al. (2001), by way of
    the R package geodaData, under CC0. Coordinates were added in place of the
    polygons.

    The Penn World Table 10.01 is by Feenstra, Inklaar and Timmer (2015), under
    CC BY 4.0. It was cut to a balanced panel of seven variables.

    The trade data are from Yotov et al. (2016), by way of the R package tradepolicy,
    under CC BY 4.0. Some columns were left out, and Romania's code was changed from
    ROM to ROU, as in the Penn World Table.

    Examples
    --------
    >>> from spreg_endog import datasets
    >>> datasets.load("counties").loc[0, ["NAME", "STATE_NAME", "FIPS"]].tolist()
    ['Lake of the Woods', 'Minnesota', '27077']
    >>> datasets.load("pwt").shape
    (5400, 9)
    """
    return _read(choice("name", name, ["counties", "pwt", "trade"]))


def load_links(name: str) -> Graph:
    """Return the queen contiguity of a data set's units.

    Parameters
    ----------
    name : {"counties"}
        The data set. Only the counties have a map.

    Returns
    -------
    libpysal.graph.Graph
        A weight of 1 links two counties whose borders share a point. The ids are
        the index of ``load(name)``. Call ``transform("r")`` to standardise the rows.

    Examples
    --------
    >>> from spreg_endog import datasets
    >>> links = datasets.load_links("counties")
    >>> datasets.load("counties").loc[list(links.neighbors[0]), "NAME"].tolist()
    ['Roseau', 'Koochiching', 'Beltrami']
    """
    links = _read(choice("name", name, ["counties"]) + "_links")
    return Graph.from_adjacency(links.assign(weight=1.0))


def _read(name: str) -> pd.DataFrame:
    """Read a file of this package. FIPS codes stay text, with their leading zeros."""
    codes = dict.fromkeys(["FIPS", "STATE_FIPS", "CNTY_FIPS"], str)
    with (files(__name__) / f"{name}.csv.gz").open("rb") as file:
        return pd.read_csv(file, compression="gzip", dtype=codes)
