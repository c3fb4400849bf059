import os
import stat

import pytest

from sidecut.agent.cli.main import run_command
from sidecut.agent.opcua.certificates import (
    CertificateStore,
    fingerprint,
    parse_certificates,
    read_identity,
    thumbprint,
)
from tests.field.fixtures import dcs  # noqa: F401
from tests.field.node_server import free_port


@pytest.fixture
def store(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return CertificateStore(tmp_path / "data")


@pytest.fixture
def cert(store, capsys):
    def run(*arguments, status=0):
        ended = run_command(["cert", *map(str, arguments)])
        printed = capsys.readouterr()
        assert ended == status, printed.err
        return printed.out + printed.err

    return run


def test_a_certificate_is_created_once_and_a_replaced_one_is_kept(cert, store):
    assert "no certificate yet" in cert("show")
    cert("create", "--days", 5)
    first = read_identity(store.certificate_path, store.key_path, None).certificate
    assert os.name == "nt" or stat.S_IMODE(store.key_path.stat().st_mode) == 0o600
    assert fingerprint(first) in cert("create")
    assert "WARNING: it expires on" in cert("show")

    assert fingerprint(first) not in cert("create", "--replace")
    assert "WARNING" not in cert("show")
    assert len(list(store.key_path.parent.glob("*.old"))) == 2


def test_trust_takes_the_right_fingerprint_and_no_password(dcs, cert, store, tmp_path):  # noqa: F811
    (tmp_path / "agent.toml").write_text(
        f'[servers.dcs]\nurl = "{dcs.url}"\nsecurity = "Basic256Sha256"\n'
        'username = "apc"\npassword = "${NOT_SET_HERE}"\n[tags.unfinished]\nnode = "?"\n'
    )
    theirs = parse_certificates(dcs.certificate)[0]
    assert fingerprint(theirs) in cert("trust", "dcs", status=2)
    assert "nothing was trusted" in cert("trust", "dcs", "--fingerprint", "0" * 64, status=1)
    assert "expected all" in cert("trust", "dcs", "--fingerprint", "", status=2)
    assert store.trusted(dcs.url) == []

    cert("trust", "dcs", "--fingerprint", bytes.fromhex(thumbprint(theirs)).hex(":").upper())
    assert store.trusted(dcs.url) == [theirs]
    assert f"Trusted at 127.0.0.1:{dcs.port}" in cert("show")
    cert("forget", "dcs")
    assert store.trusted(dcs.url) == []


def test_a_new_certificate_replaces_the_old_unless_it_is_added(cert, store, tmp_path):
    url = f"opc.tcp://127.0.0.1:{free_port()}"
    one, two = (CertificateStore(tmp_path / name) for name in ("one", "two"))
    first, second = one.create("one", 9), two.create("two", 9)
    cert("trust", url, "--file", one.certificate_path)
    cert("trust", url, "--file", two.certificate_path)
    assert store.trusted(url) == [second]
    cert("trust", url, "--file", one.certificate_path, "--add")
    assert set(store.trusted(url)) == {first, second}

    assert "is not a certificate" in cert("trust", url, "--file", one.key_path, status=2)
    assert "cannot get the certificate" in cert("trust", url, status=1)
