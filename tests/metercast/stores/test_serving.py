"""The service reads the database and the bucket that its operator names, and none that a request does."""

import pytest
from starlette.testclient import TestClient

from metercast.service.app import create_app
from metercast.service.current_model import CurrentModel
from metercast.service.guards import Limits
from metercast.storage.archive import Archive
from tests.conftest import PASSWORD


@pytest.fixture
def service(postgres, bucket, model, recent):
    postgres.put("readings", recent)
    model.predict(postgres.url, table="readings", day="2024-04-05", archive=f"{bucket}/archive")
    given = {"path": postgres.url.replace(f":{PASSWORD}", ""), "table": "readings"}
    current = CurrentModel(lambda: model._predictor, model.checkpoint)
    app = create_app(current, given, Archive.at(f"{bucket}/archive"), None, Limits())
    return TestClient(app, "http://localhost")


def test_a_request_names_no_store_and_changes_no_password(service, postgres, bucket, recent):
    files = {"load": ("load.csv", recent.query("meter == '007'").to_csv(index=False))}
    for fields in (
        {"data.path": postgres.url},
        {"covariates": f"{bucket}/weather.csv"},
        {"table": "readings"},
        {"data.query": "SELECT * FROM readings"},
        {"archive": bucket},
    ):
        answer = service.post("/v1/forecast", files=files, data=fields)
        assert (answer.status_code, "would name something on the server" in answer.text) == (400, True)
    wrong = postgres.url.replace(PASSWORD, "wrong")
    answer = service.post("/v1/forecast", files=files, data={"exclude": wrong})
    assert {row["series"] for row in answer.json()["forecast"]} >= {"007"}
    page = service.get("/")
    assert (page.status_code, "late" in page.text, PASSWORD in page.text) == (200, True, False)
