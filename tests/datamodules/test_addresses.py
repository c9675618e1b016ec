import pytest
from sqlalchemy import make_url

from metercast.datamodules.addresses import with_secrets, without_secrets
from metercast.datamodules.settings import DataSettings

ODBC = "mssql+pyodbc:///?odbc_connect="


@pytest.mark.parametrize("password", ["hush", "p@ss/w#rd?", "two words", "12ab:c", "100%25"])
def test_a_password_is_kept_apart_however_it_is_typed(password):
    public = without_secrets(f"postgresql://me@site:{password}@db:5432/meters?sslmode=require#weather")
    assert public == "postgresql://me@site@db:5432/meters?sslmode=require#weather"
    url = make_url(with_secrets(public.replace("weather", "readings")))
    assert (url.password, url.host, url.database) == (password.replace("%25", "%"), "db", "meters")


@pytest.mark.parametrize(
    ("given", "public"),
    [
        ("postgresql://db/m?password=hush", "postgresql://db/m"),
        ("postgresql://db/m?sslpassword=hush&sslkey=a.key&PWD=hush#t", "postgresql://db/m?sslkey=a.key#t"),
        ("databricks://db/m?http_path=a&access_token=hush", "databricks://db/m?http_path=a"),
        ("athena://db/m?aws_access_key_id=hush&aws_secret_access_key=hush", "athena://db/m"),
        (ODBC + "Server%3Da%3BPWD%3Dhush%3BUID%3Dme", ODBC + "Server%3Da%3B%3BUID%3Dme"),
        (ODBC + "Server=a;Pwd={hu;sh}", ODBC + "Server=a;"),
        ("s3://KEY:hu/sh@lake/load/*.csv?region=eu-west-1", "s3://lake/load/*.csv?region=eu-west-1"),
    ],
)
def test_other_secrets_are_too(given, public):
    assert without_secrets(given) == public
    assert "hu" in with_secrets(public)


@pytest.mark.parametrize(
    "text",
    [
        "load.csv",
        "C:/a:b@c",
        "sqlite:///C:/a@b.db",
        "s3://lake/a:b@c.csv",
        "postgresql://me@db:5432/m#select a@b, 'pwd=1'",
    ],
)
def test_what_has_no_secret_stays(text):
    assert without_secrets(text) == text


def test_a_table_belongs_to_its_database():
    stored = DataSettings().updated({"path": "postgresql://db/meters", "table": "readings"})
    assert stored.updated({"path": "postgresql://replica/meters"}).table == "readings"
    assert stored.updated({"path": "today.csv"}).table is None
    assert stored.updated({"query": "SELECT 1"}).table is None
    assert stored.with_absolute_paths() == stored
