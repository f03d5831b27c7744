import pytest


@pytest.fixture
def no_warnings(caplog):
    """No guard may take the fluctuations for a fault."""
    yield
    assert not [r.getMessage() for r in caplog.get_records("call") if r.name == "tfch_fem"]
