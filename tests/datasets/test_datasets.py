"""The data sets are whole, agree with their sources, and fit together."""

from importlib.resources import files

import numpy as np
import pytest

from spreg_endog import datasets


def test_the_counties_keep_their_digits_and_their_codes():
    counties = datasets.load("counties")
    assert counties.shape == (3085, 71)
    assert counties.notna().all(axis=None)
    np.testing.assert_allclose(counties["POL90"], np.log(counties["PO90"]), rtol=1e-9)
    assert (counties["STATE_FIPS"] + counties["CNTY_FIPS"] == counties["FIPS"]).all()
    assert (counties["FIPS"].astype(int) == counties["FIPSNO"]).all()
    assert counties["FIPS"].min() == "01001"


def test_the_links_join_the_counties_that_touch():
    counties, links = datasets.load("counties"), datasets.load_links("counties")
    assert links.unique_ids.tolist() == counties.index.tolist()
    assert (links.sparse != links.sparse.T).nnz == 0
    assert set(links.sparse.data) == {1}
    # These two meet only at a point, the Four Corners.
    row = dict(zip(counties["FIPS"], counties.index, strict=True))
    assert row["08083"] in links.neighbors[row["04001"]]
    focal, neighbor = links.sparse.nonzero()
    places = counties[["LON", "LAT"]].to_numpy()
    assert np.linalg.norm(places[focal] - places[neighbor], axis=1).max() < 4


def test_the_countries_form_balanced_panels_with_the_same_codes():
    pwt, trade = datasets.load("pwt"), datasets.load("trade")
    assert len(pwt.groupby(["isocode", "year"])) == len(pwt) == 108 * 50
    assert not trade.duplicated(["exporter", "importer", "year"]).any()
    assert len(trade) == 69 * 69 * 21
    assert pwt.notna().all(axis=None)
    assert trade.notna().all(axis=None)
    assert set(trade["exporter"]) == set(trade["importer"])
    assert set(trade["exporter"]) - set(pwt["isocode"]) == {"MAC", "NPL"}
    flows = trade[trade["year"] == 2006].set_index(["exporter", "importer"])["trade"]
    assert flows["CHN", "USA"] > 3 * flows["USA", "CHN"]


def test_every_file_has_its_credit_and_together_they_are_small():
    folder = files(datasets)
    credits = (folder / "LICENSE.md").read_text("utf-8")
    data = [file for file in folder.iterdir() if file.name.endswith(".gz")]
    assert len(data) == 4
    assert all(file.name in credits for file in data)
    assert sum(len(file.read_bytes()) for file in data) < 3e6


def test_an_unknown_name_gets_the_list_of_names():
    with pytest.raises(ValueError, match="'counties', 'pwt', 'trade'; got 'cigar'"):
        datasets.load("cigar")
    with pytest.raises(ValueError, match="one of 'counties'; got 'pwt'"):
        datasets.load_links("pwt")
