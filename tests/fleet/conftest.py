import pytest

from earmark_host.fleet.dashboard import make_app
from rig.postgres import Postgres


@pytest.fixture(scope="session")
def postgres():
    with Postgres() as running:
        yield running


@pytest.fixture(params=["sqlite", "postgresql"])
def url(request, tmp_path):
    if request.param == "sqlite":
        return f"sqlite:///{tmp_path}/fleet.db"
    return request.getfixturevalue("postgres").new_database()


@pytest.fixture
def ask(url):
    """Asks the dashboard of that database, as its page does."""
    client = make_app(url, None, None).test_client()

    def ask(name, **fields):
        answer = client.get(f"/api/{name}", query_string=fields)
        assert answer.status_code == 200, answer.text
        return answer.json if answer.is_json else answer.text

    return ask
