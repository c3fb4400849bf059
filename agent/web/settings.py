"""The `[web]` table."""

from typing import Annotated

from pydantic import Field

from ..sdk import Settings


class WebSettings(Settings):
    """The console and its HTTP API. Without this table neither starts."""

    host: str = "127.0.0.1"
    """The address to listen on."""
    port: Annotated[int, Field(ge=0, le=65535)] = 8480
    """The port to listen on; 0 takes a free one."""
