import pytest

import spreg_endog as se


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.zip"


@pytest.fixture
def reloaded(path):
    """Return a function that saves a model and loads it."""

    def run(model):
        model.save(path)
        return se.load(path)

    return run
