"""The console's routes, files and error answers."""

import gzip
import hashlib
from functools import cache
from importlib.metadata import version
from importlib.resources import files
from typing import Any

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException
from starlette.types import ASGIApp

from ..errors import InputError, SidecutError
from .api import controls, labs, logs, models, monitoring, session, status, trends
from .auth.request_checks import Json, RequestChecks, error_response
from .console import Console, Refusal

# Not from `mimetypes`, which asks the registry on Windows and may call a script plain text.
_TYPES = {"html": "text/html", "js": "text/javascript", "css": "text/css", "svg": "image/svg+xml"}
_ERROR = {"type": "object", "properties": {"error": {"type": "string"}}, "required": ["error"]}
_MOST_PROBLEMS = 5


def create_app(console: Console) -> ASGIApp:
    refused = {"description": "Refused", "content": {"application/json": {"schema": _ERROR}}}
    app = FastAPI(
        title="sidecut",
        version=version("sidecut"),
        description="Times are seconds since 1970 UTC; text in ISO 8601 is also taken.",
        # FastAPI's own pages load their scripts from the internet.
        docs_url=None,
        redoc_url=None,
        openapi_url="/api/openapi.json",
        default_response_class=Json,
        responses={"4XX": refused},
        generate_unique_id_function=lambda route: route.name,
        redirect_slashes=False,
    )
    app.state.console = console
    for part in (status, trends, labs, controls, models, logs, session, monitoring):
        app.include_router(part.router)
    app.add_api_route("/", _index, include_in_schema=False)
    app.add_api_route("/static/{name}", _static, include_in_schema=False)
    for kind in (Refusal, SidecutError, RequestValidationError, HTTPException):
        app.add_exception_handler(kind, _explain)
    return RequestChecks(app, console)


async def _explain(_: Request, error: Exception) -> Response:
    if isinstance(error, Refusal):
        return error_response(error.status, str(error), error.headers)
    if isinstance(error, HTTPException):
        return error_response(error.status_code, error.detail.lower(), error.headers)
    if isinstance(error, RequestValidationError):
        return error_response(422, "; ".join(map(_problem, error.errors()[:_MOST_PROBLEMS])))
    if isinstance(error, InputError):
        return error_response(422, str(error))
    return error_response(503, str(error), {"Retry-After": "5"})


def _problem(problem: dict[str, Any]) -> str:
    """Without the value that was sent, which may be a password."""
    if problem["type"] == "json_invalid":
        return "the body is not valid JSON"
    place = ".".join(str(part)[:40] for part in problem["loc"][1:]) or "the body"
    message = problem["msg"].removeprefix("Value error, ")
    return f"{place}: {message[:1].lower()}{message[1:]}"


def _index(request: Request) -> Response:
    return _static("index.html", request)


def _static(name: str, request: Request) -> Response:
    if name not in _files():
        raise Refusal(404, "not found")
    content, packed, tag = _load(name)
    headers = {"ETag": tag, "Cache-Control": "no-cache", "Vary": "Accept-Encoding"}
    if request.headers.get("if-none-match") == tag:
        return Response(status_code=304, headers=headers)
    if "gzip" in request.headers.get("accept-encoding", ""):
        content, headers["Content-Encoding"] = packed, "gzip"
    return Response(content, media_type=_TYPES[name.rpartition(".")[2]], headers=headers)


@cache
def _files() -> dict[str, Any]:
    ours = {file.name: file for file in files(str(__package__)).joinpath("static").iterdir()}
    return ours | {"plotly.js": files("plotly").joinpath("package_data/plotly.min.js")}


@cache
def _load(name: str) -> tuple[bytes, bytes, str]:
    content = _files()[name].read_bytes()
    return content, gzip.compress(content, 1), f'W/"{hashlib.sha256(content).hexdigest()[:20]}"'
