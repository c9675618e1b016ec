import pytest

from metercast.datamodules.covariates.place import service
from tests.datamodules.covariates.weather_server import StandIn


@pytest.fixture
def server(monkeypatch, tmp_path):
    """The stand-in for the weather service, with an empty cache and retries that do not wait."""
    with StandIn().running() as running:
        monkeypatch.setenv("METERCAST_WEATHER_URL", running.url)
        monkeypatch.setenv("METERCAST_WEATHER_CACHE", str(tmp_path / "weather-cache"))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.delenv("METERCAST_WEATHER_KEY", raising=False)
        monkeypatch.setattr(service, "RETRIES", service.RETRIES.new(backoff_factor=0))
        yield running
