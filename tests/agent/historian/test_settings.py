from urllib.parse import quote

import pytest
import sqlalchemy as sa
from hypothesis import given
from hypothesis import strategies as st
from pydantic import ValidationError

from sidecut.agent.historian.settings import HistorianSettings


@given(st.text("ab1@/:?# ", min_size=1))
def test_no_part_of_a_password_is_taken_for_the_host(password):
    for text in (f"u:{password}@db:5/x", f"u@db:5/x?password={quote(password, safe='@/:')}"):
        url = sa.make_url(HistorianSettings(url=f"postgres://{text}").url)
        assert (url.username, url.host, url.port, url.database) == ("u", "db", 5, "x")
        assert (url.password or url.query["password"]) == password


@pytest.mark.parametrize("place", ["/x?host=/run/postgresql", "u@[::1]:5432/x", "db"])
def test_the_usual_forms_of_an_address_are_taken(place):
    assert HistorianSettings(url=f"postgresql://{place}").url == f"postgresql+psycopg://{place}"


@pytest.mark.parametrize(
    "url", ["mysql://db/x", "sqlite://", "sqlite:///:memory:", "plant.db", "postgresql://db:port/x"]
)
def test_other_addresses_are_refused(url):
    with pytest.raises(ValidationError, match="sqlite:///file"):
        HistorianSettings(url=url)


def test_a_relative_file_starts_at_the_configuration(tmp_path):
    data = tmp_path / "data"
    assert HistorianSettings().anchored(tmp_path).sqlite_file(data) == data / "historian.db"
    named = HistorianSettings(url="sqlite:///plant.db").anchored(tmp_path)
    assert named.sqlite_file(data) == tmp_path / "plant.db"
