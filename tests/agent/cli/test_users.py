import io
from contextlib import closing

import pytest

from sidecut.agent.cli.main import run_command
from sidecut.agent.config.load import load_config
from sidecut.agent.historian.store import Historian
from sidecut.agent.web.auth import accounts


@pytest.fixture
def historian(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "agent.toml").write_text("[web]\n")
    config = load_config(tmp_path / "agent.toml")
    with closing(Historian(config.historian, config.data_dir)) as historian:
        yield historian


@pytest.fixture
def users(historian, monkeypatch, capsys):
    def run(*arguments, stdin="", status=0, code="utf-8"):
        monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(stdin.encode(code)), "utf-8"))
        assert run_command(["users", *arguments]) == status
        out, err = capsys.readouterr()
        return err if status else out

    return run


def test_a_user_and_a_token_from_start_to_end(users, historian, tmp_path):
    users("add", "ann", "--role", "operator", stdin="caf\u0065\u0301 au lait\r\n")
    stored = historian.users.get("ann").password_hash
    assert stored.startswith("$argon2id$") and accounts.password_matches(stored, "café au lait")
    users("role", "ann", "engineer")
    users("password", "ann", stdin="another one\n")
    assert accounts.password_matches(historian.users.get("ann").password_hash, "another one")

    token = users("token", "ann", "--label", "[b]LIMS").strip()
    assert historian.users.token(accounts.digest(token)).user == "ann"
    listed = users("list")
    assert "engineer" in listed and "[b]LIMS" in listed and token not in listed
    users("revoke", listed.splitlines()[-1].split()[0])
    assert historian.users.tokens() == []
    users("remove", "ann")
    assert "no users" in users("list")

    assert len(historian.events.list(source="users")) == 6
    on_disk = b"".join(file.read_bytes() for file in (tmp_path / "data").glob("historian*"))
    assert b"argon2id" in on_disk
    assert token.encode() not in on_disk and b"another one" not in on_disk


def test_mistakes_change_nothing(users, historian):
    users("add", "ann", stdin="long enough")
    before = historian.users.list()
    assert before[0].role == "viewer"
    assert "exists already" in users("add", "Ann", stdin="long enough", status=2)
    assert "8 to 256" in users("add", "bob", status=2)
    assert "8 to 256" in users("password", "ann", stdin="x" * 5000, status=2)
    assert "not utf-8" in users("add", "bob", stdin="long enough", code="utf-16", status=2)
    assert "letters and digits" in users("add", "=bob\x1b", stdin="long enough", status=2)
    assert "did you mean" in users("remove", "anne", status=2)
    assert "no token" in users("revoke", "", status=2)
    users("role", "ann", "admin", status=2)
    users("add", "bob", "--password", "long enough", status=2)
    assert historian.users.list() == before
