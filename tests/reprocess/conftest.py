import pytest


@pytest.fixture
def loopback_dask(monkeypatch):
    """Left alone, Dask finds its own address by aiming a socket at a public one."""
    monkeypatch.setattr("distributed.utils._get_ip", lambda host, port, family: "127.0.0.1")
