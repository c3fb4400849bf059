"""`sidecut users`."""

import getpass
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ...config.problems import suggest
from ...errors import InputError
from ...historian.records import Event, Token, User
from ...status_file import plant_time
from ...times import format_time
from ...web.auth import accounts
from ..support.common import (
    DEFAULT_CONFIG,
    ConfigOption,
    console,
    current_user,
    load_for_historian,
    open_historian,
    print_table,
    printable,
)

if TYPE_CHECKING:
    from ...historian.stores.users import Users

app = typer.Typer(help="Who may use the console and its API.", no_args_is_help=True)
NameArgument = Annotated[str, typer.Argument(help="The user's name.")]
# So many characters of a token's hash name it.
_ID_LENGTH = 12


class Role(StrEnum):
    VIEWER = "viewer"
    OPERATOR = "operator"
    ENGINEER = "engineer"


@app.command()
def add(
    name: NameArgument,
    role: Annotated[Role, typer.Option(help="What the user may do.")] = Role.VIEWER,
    path: ConfigOption = DEFAULT_CONFIG,
) -> None:
    """Add a user. The password is asked for, or read from standard input.

    A viewer reads. An operator also enters and judges lab results and switches modes. An engineer
    also narrows limits, trains models and rolls them back.
    """
    accounts.check_name(name)
    with _changing(path) as (users, record):
        for other in users.list():
            if other.name.casefold() == name.casefold():
                raise InputError(
                    f"{other.name} exists already; see `sidecut users role` and `users password`"
                )
        users.save(User(name, role.value, _new_password_hash()))
        console.print(record(f"{name} was added as {role}"))


@app.command("list")
def list_users(path: ConfigOption = DEFAULT_CONFIG) -> None:
    """Show the users and their tokens."""
    with _changing(path) as (users, _):
        people, tokens = users.list(), users.tokens()
    if not people:
        console.print("There are no users; add one with `sidecut users add NAME --role engineer`.")
        return
    print_table(["user", "role"], [[user.name, user.role] for user in people])
    if tokens:
        rows = [
            [t.hash[:_ID_LENGTH], t.user, format_time(round(t.created)), t.label] for t in tokens
        ]
        print_table(["id", "user", "created", "label"], rows, "Tokens")


@app.command()
def remove(name: NameArgument, path: ConfigOption = DEFAULT_CONFIG) -> None:
    """Remove a user, with their tokens and logins."""
    with _changing(path) as (users, record):
        users.remove(_find(users, name).name)
        console.print(record(f"{name} was removed"))


@app.command("role")
def change_role(
    name: NameArgument,
    role: Annotated[Role, typer.Argument(help="The new role.")],
    path: ConfigOption = DEFAULT_CONFIG,
) -> None:
    """Change a user's role, which is also that of their tokens."""
    with _changing(path) as (users, record):
        users.save(replace(_find(users, name), role=role.value))
        console.print(record(f"the role of {name} was set to {role}"))


@app.command("password")
def change_password(name: NameArgument, path: ConfigOption = DEFAULT_CONFIG) -> None:
    """Change a user's password, from a prompt or standard input. It ends their logins."""
    with _changing(path) as (users, record):
        _find(users, name)
        password_hash = _new_password_hash()
        # The prompt may have stood for a while, so the user is read again.
        users.save(replace(_find(users, name), password_hash=password_hash))
        console.print(record(f"the password of {name} was changed"))


@app.command("token")
def create_token(
    name: NameArgument,
    label: Annotated[str, typer.Option(help="What it is for.")] = "",
    path: ConfigOption = DEFAULT_CONFIG,
) -> None:
    """Print a new API token with the user's role. It cannot be shown again."""
    if len(label) > 200 or not label.isprintable():
        raise InputError("--label: expected at most 200 printable characters")
    secret = accounts.new_token()
    key = accounts.digest(secret)
    with _changing(path) as (users, record):
        users.add_token(Token(key, _find(users, name).name, label, time.time()))
        said = record(f"token {key[:_ID_LENGTH]} was made for {name}")
    print(f"{said} It is shown only now:", file=sys.stderr)
    print(secret)


@app.command()
def revoke(
    token: Annotated[str, typer.Argument(metavar="ID", help="As `sidecut users list` shows it.")],
    path: ConfigOption = DEFAULT_CONFIG,
) -> None:
    """Make a token useless."""
    with _changing(path) as (users, record):
        found = next((t for t in users.tokens() if t.hash[:_ID_LENGTH] == token), None)
        if found is None:
            raise InputError("there is no token with that id; `sidecut users list` shows them")
        users.remove_token(found.hash)
        console.print(record(f"token {token} of {found.user} was revoked"))


@contextmanager
def _changing(path: Path) -> Iterator[tuple["Users", Callable[[str], str]]]:
    """The users, and a function that records a change as an event and returns it as a line."""
    config = load_for_historian(path)
    with open_historian(config) as historian:

        def record(message: str) -> str:
            now = plant_time(config.data_dir)
            historian.events.add(Event(now, "info", "users", message, current_user()))
            return printable(f"Done: {message}.")

        yield historian.users, record


def _find(users: "Users", name: str) -> User:
    known = {user.name: user for user in users.list()}
    if name not in known:
        raise InputError(f"there is no user {name!r}{suggest(name, known)}")
    return known[name]


def _new_password_hash() -> str:
    if not sys.stdin.isatty():
        try:
            line = sys.stdin.readline(4 * accounts.LONGEST_PASSWORD)
        except UnicodeDecodeError as error:
            raise InputError(f"the password on standard input is not {error.encoding}") from None
        return accounts.hash_password(line.rstrip("\r\n").removeprefix("\ufeff"))
    password = getpass.getpass("Password: ")
    password_hash = accounts.hash_password(password)
    if getpass.getpass("Once more: ") != password:
        raise InputError("the two passwords differ; nothing was changed")
    return password_hash
