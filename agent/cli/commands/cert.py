"""`sidecut cert`: the agent's OPC UA certificate, and the servers' that it trusts."""

import asyncio
import re
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ...errors import InputError, SidecutError
from ..support.common import DEFAULT_CONFIG, ConfigOption, console, printable

if TYPE_CHECKING:
    from cryptography.x509 import Certificate

app = typer.Typer(
    help="The agent's OPC UA certificate, and the servers that it trusts.", no_args_is_help=True
)
ServerArgument = Annotated[str, typer.Argument(help="A name from agent.toml, or a URL.")]


@app.command()
def create(
    config: ConfigOption = DEFAULT_CONFIG,
    days: Annotated[int, typer.Option(min=1, max=36500, help="How long it is valid.")] = 1825,
    replace: Annotated[
        bool, typer.Option("--replace", help="Make a new one, which each server must trust anew.")
    ] = False,
) -> None:
    """Create the agent's certificate, unless it has one."""
    from ...opcua.certificates import CertificateStore, read_identity
    from ..support.servers import Site

    site = Site(config)
    store = CertificateStore(site.data_dir)
    if store.certificate_path.exists() and not replace:
        certificate = read_identity(store.certificate_path, store.key_path, None).certificate
        _show("The agent has a certificate already; --replace makes a new one.", certificate)
    else:
        try:
            certificate = store.create(site.agent_name, days)
        except OSError as error:
            raise SidecutError(f"cannot write {error.filename}: {error.strerror}") from None
        _show("Created the agent's certificate.", certificate)
    console.print(f"Have each server trust {store.certificate_path}")
    console.print(f"Keep {store.key_path} secret.")


@app.command()
def show(config: ConfigOption = DEFAULT_CONFIG) -> None:
    """Show the agent's certificates and those that it trusts."""
    from ...opcua.certificates import CertificateStore, read_certificates
    from ..support.servers import Site

    site = Site(config)
    store = CertificateStore(site.data_dir)
    files = {"The agent's": store.certificate_path} if store.certificate_path.exists() else {}
    for name in site.server_names:
        settings = site.settings(name, "certificate", "user_certificate")
        if settings.certificate:
            files[f"The agent's, for server {name}"] = site.folder / settings.certificate
        if settings.user_certificate:
            files[f"The user's, for server {name}"] = site.folder / settings.user_certificate
    if not files:
        console.print("The agent has no certificate yet; `sidecut cert create` makes one.")
    for whose, path in files.items():
        _show(f"{whose}: {path}", read_certificates(path)[0])
    trusted = list(store.all_trusted())
    if not trusted:
        console.print("No server is trusted yet; see `sidecut cert trust --help`.")
    for address, certificate in trusted:
        _show(f"Trusted at {address}", certificate)


@app.command()
def trust(
    server: ServerArgument,
    config: ConfigOption = DEFAULT_CONFIG,
    fingerprint: Annotated[
        str | None,
        typer.Option(help="Trust it without asking if this is its SHA-256 or SHA-1 fingerprint."),
    ] = None,
    file: Annotated[
        Path | None, typer.Option(help="Take the certificate from this file, not from the network.")
    ] = None,
    add: Annotated[
        bool, typer.Option("--add", help="Keep what is trusted there now, for a redundant pair.")
    ] = False,
) -> None:
    """Trust a server's certificate at that server's address. A running agent notices."""
    from ...opcua import certificates
    from ...opcua.errors import Refused
    from ..support.servers import Site

    site = Site(config)
    name, url = site.locate(server)
    expected = None if fingerprint is None else re.sub(r"[\s:-]", "", fingerprint).lower()
    if expected is not None and not re.fullmatch("[0-9a-f]{40}|[0-9a-f]{64}", expected):
        raise InputError("--fingerprint: expected all 64 (SHA-256) or 40 (SHA-1) hex digits")
    if file is None:
        certificate = _fetch(url, site.settings(name, "security").security if name else None)
    else:
        try:
            certificate = certificates.read_certificates(file)[0]
        except Refused as error:
            raise InputError(str(error)) from None
    _show(f"The certificate of {file or url}", certificate)

    if expected is not None:
        actual = (certificates.fingerprint(certificate), certificates.thumbprint(certificate))
        if expected not in actual:
            raise SidecutError("that is not the fingerprint that was given; nothing was trusted")
    elif file is None:
        if not sys.stdin.isatty():
            raise InputError(
                "nothing was trusted: compare the fingerprint with the one that the server itself "
                "shows, and give it with --fingerprint"
            )
        if not typer.confirm("Does the server itself show the same thumbprint?"):
            raise SidecutError("nothing was trusted")
    try:
        certificates.CertificateStore(site.data_dir).trust(url, certificate, keep_others=add)
    except OSError as error:
        raise SidecutError(f"cannot write {error.filename}: {error.strerror}") from None
    console.print(f"Trusted at {url}.")


@app.command()
def forget(server: ServerArgument, config: ConfigOption = DEFAULT_CONFIG) -> None:
    """Stop trusting a server, from its next connection on."""
    from ...opcua.certificates import CertificateStore
    from ..support.servers import Site

    site = Site(config)
    _, url = site.locate(server)
    if not CertificateStore(site.data_dir).forget(url):
        raise InputError(f"no certificate is trusted at {url}; `sidecut cert show` lists them")
    console.print(f"No certificate is trusted at {url} any more.")


def _fetch(url: str, security: str | None) -> "Certificate":
    from ...opcua.login import discover, offered_security, server_certificate

    try:
        offered = offered_security(asyncio.run(discover(url, timeout=10.0)))
        endpoint = offered.get(security or "") or next(iter(offered.values()), None)
        return server_certificate(endpoint and endpoint.ServerCertificate)
    except SidecutError as error:
        raise SidecutError(f"cannot get the certificate of {url}: {error}") from None


def _show(title: str, certificate: "Certificate") -> None:
    from ...opcua import certificates

    until = f"{certificate.not_valid_after_utc:%Y-%m-%d}"
    warning = certificates.expiry_warning(certificate)
    facts = {
        "subject": certificate.subject.rfc4514_string(),
        "application URI": certificates.application_uri(certificate) or "none",
        "valid until": f"{until} (WARNING: it {warning})" if warning else until,
        "thumbprint (SHA-1)": certificates.thumbprint(certificate),
        "fingerprint (SHA-256)": certificates.fingerprint(certificate),
    }
    console.print(printable(title), style="bold")
    for label, fact in facts.items():
        # A stranger's certificate must not be able to print a fingerprint line of its own.
        console.print(f"  {label:<22} {printable(' '.join(fact.split()))}")
