"""`sidecut browse`: a server's tags, as a tree or ready to paste into agent.toml."""

import asyncio
import fnmatch
import os
import sys
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import typer

from ...errors import InputError, SidecutError
from ..support.common import DEFAULT_CONFIG, ConfigOption, printable

if TYPE_CHECKING:
    from ...opcua.browser import Entry
    from ...opcua.link import Link
    from ...opcua.settings import ServerSettings
    from ..support.listing import Listing

PASSWORD_VARIABLE = "SIDECUT_OPCUA_PASSWORD"


class Query(NamedTuple):
    start: str | None
    search: str | None
    depth: int
    skip: int
    limit: int
    tags_only: bool


def browse(
    url: Annotated[str, typer.Argument(help="The server's URL, or its name in agent.toml.")],
    search: Annotated[
        str | None,
        typer.Option(
            "--search", "-s", help="Only tags with this in their path or id. * and ? are wild."
        ),
    ] = None,
    start: Annotated[
        str | None, typer.Option("--from", metavar="NODE", help="Start at this node id.")
    ] = None,
    depth: Annotated[int, typer.Option(min=1, max=100, help="How many levels to go down.")] = 30,
    limit: Annotated[int, typer.Option(min=0, help="Entries on a page; 0 for all.")] = 200,
    page: Annotated[int, typer.Option(min=1, help="The page to show.")] = 1,
    toml: Annotated[bool, typer.Option("--toml", help="Print tables for agent.toml.")] = False,
    config: ConfigOption = DEFAULT_CONFIG,
    security: Annotated[
        str | None,
        typer.Option(
            help='The policy of a server that is not in agent.toml. Default: "none" if it offers '
            "that and there is no --username, else the strongest."
        ),
    ] = None,
    username: Annotated[
        str | None,
        typer.Option(help=f"The password is taken from {PASSWORD_VARIABLE}, or asked for."),
    ] = None,
) -> None:
    """List a server's tags, as a tree or ready to paste. Writes nothing."""
    from ...opcua.link import Link
    from ...opcua.node_ids import parse_node_id
    from ..support.listing import server_table, tag_tables, tree
    from ..support.servers import Site

    if start is not None:
        try:
            parse_node_id(start)
        except ValueError as error:
            raise InputError(f"--from: {error}") from None
    site = Site(config)
    name, url = site.locate(url)
    if name is not None and security is None and username is None:
        settings = site.settings(name)
    else:
        settings = _settings_from_flags(url, security, username)
    link = Link(name or url, settings, data_dir=site.data_dir, folder=site.folder, on_event=_warn)
    query = Query(start, search, depth, (page - 1) * limit, limit, toml or bool(search))
    listing = asyncio.run(_look(link, query))

    if not listing.entries:
        _note(f"Nothing on page {page}." if page > 1 else "No tags found.")
    elif toml:
        server = name or next(n for n in _server_names() if n not in site.server_names)
        first = [] if name or page > 1 else server_table(server, settings, PASSWORD_VARIABLE)
        # The empty line is for appending to a file whose last line is not ended.
        print("\n".join(["", *first, *tag_tables(listing, server, site.tag_names)]).rstrip())
    else:
        print("\n".join(tree(listing)))
    if listing.more:
        _note(f"There is more: --page {page + 1}, --limit 0 for all, or narrow it with --search.")


def _server_names() -> list[str]:
    return ["dcs", *(f"dcs{number}" for number in range(2, 1000))]


def _note(text: str) -> None:
    """Not on stdout, which may be going into a file."""
    print(printable(text), file=sys.stderr)


def _warn(severity: str, message: str) -> None:
    if severity == "warning":
        _note(f"Warning: {message}")


def _settings_from_flags(url: str, security: str | None, username: str | None) -> "ServerSettings":
    from pydantic import ValidationError

    from ...opcua.login import discover, offered_security
    from ...opcua.settings import ServerSettings

    if security is None:
        try:
            offered = list(offered_security(asyncio.run(discover(url, timeout=10.0))))
        except SidecutError as error:
            raise SidecutError(f"cannot connect to {url}: {error}") from None
        is_open = "none" in offered and not username
        security = "none" if is_open or not offered else offered[0]
    table: dict[str, Any] = {"url": url, "security": security}
    if username:
        password = os.environ.get(PASSWORD_VARIABLE)
        if password is None and not sys.stdin.isatty():
            raise InputError(f"--username needs the password in the variable {PASSWORD_VARIABLE}")
        if password is None:
            password = typer.prompt(f"Password of {username}", hide_input=True, err=True)
        table |= {"username": username, "password": password}
    try:
        return ServerSettings(**table)
    except ValidationError as error:
        raise InputError(f"--security: {error.errors()[0]['msg']}") from None


async def _look(link: "Link", query: Query) -> "Listing":
    from ...opcua.browser import Browser
    from ...opcua.channel import explain
    from ...opcua.describe import describe_nodes
    from ..support.listing import Listing

    link.start()
    try:
        if not await link.wait_connected(10 * link.settings.timeout):
            raise SidecutError(f"cannot connect to {link.name}: {link.reason}")
        session = link.live_session()
        browser = Browser(session)
        try:
            entries: list[Entry] = []
            passed, more = 0, False
            async for entry in browser.walk(query.start, query.depth):
                if entry.problem:
                    _note(f"Warning: cannot look into {'/'.join(entry.path)}: {entry.problem}")
                if not _wanted(entry, query):
                    continue
                if more := 0 < query.limit == len(entries):
                    break
                if (passed := passed + 1) > query.skip:
                    entries.append(entry)
            nodes = [entry.node for entry in entries if entry.is_tag]
            infos = dict(zip(nodes, await describe_nodes(session, nodes), strict=True))
            return Listing(entries, infos, await browser.units(entries), more)
        except InputError:
            raise
        except (SidecutError, TimeoutError, ValueError) as error:
            raise SidecutError(f"browsing {link.name} failed: {explain(error)}") from None
    finally:
        await link.close()


def _wanted(entry: "Entry", query: Query) -> bool:
    if query.tags_only and not entry.is_tag:
        return False
    # Brackets are common in tag names, so they stand for themselves. The namespace is left out:
    # its URI would match every tag.
    pattern = f"*{(query.search or '').casefold().replace('[', '[[]')}*"
    texts = ("/".join(entry.path), entry.node.split(";", 1)[-1])
    return any(fnmatch.fnmatchcase(text.casefold(), pattern) for text in texts)
