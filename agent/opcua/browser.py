"""Walks a server's address space (OPC UA Part 4, the View services)."""

from collections.abc import AsyncIterator, Sequence
from dataclasses import dataclass
from typing import Any

from asyncua import ua
from asyncua.common.utils import Buffer
from asyncua.ua.object_ids import ObjectIds
from asyncua.ua.status_codes import StatusCodes
from asyncua.ua.ua_binary import Primitives, struct_from_binary, struct_to_binary

from ..errors import InputError, SidecutError
from .limits import CallLimit
from .node_ids import format_node_id
from .session import Session, good_value, read_item
from .status import TOO_LARGE, Fault, status_name

_NODES_PER_CALL = 50
_REFERENCES_PER_PAGE = 500
_MOST_CHILDREN = 1_000_000
_MOST_EMPTY_PAGES = 100


@dataclass(frozen=True)
class Entry:
    """A folder, an object or a tag. `path` has the names from the starting node down to it."""

    path: tuple[str, ...]
    node: str
    is_tag: bool
    unit_node: Any = None
    problem: str = ""
    """Why what lies beneath it is not known."""


class Browser:
    """Reads only. Raises what a Session's methods raise."""

    def __init__(self, session: Session) -> None:
        self._session = session
        self._limit = CallLimit()
        self._limit.begin_session(_NODES_PER_CALL)
        self._seen: set[Any] = set()

    async def walk(self, start: str | None, depth: int) -> AsyncIterator[Entry]:
        """Depth first, each node once, fetched as it is needed. By default all under Objects."""
        try:
            root = self._session.resolve(start or f"i={ObjectIds.ObjectsFolder}")
        except ValueError as error:
            raise InputError(f"cannot start at {start}: {error}") from None
        ((references, problem),) = await self._children([root])
        if problem:
            raise InputError(f"cannot start at {start or 'Objects'}: {problem}")
        if start is None:
            # The standard's own nodes, such as the server's diagnostics, are no plant tags.
            references = [ref for ref in references if not _is_standard(self._target(ref))]
        self._seen = {root}
        async for entry in self._descend((), references, depth):
            yield entry

    async def units(self, entries: Sequence[Entry]) -> dict[str, str]:
        """The engineering units of those tags that have some, by node."""
        having = [entry for entry in entries if entry.unit_node is not None]
        results = await self._session.attributes([read_item(entry.unit_node) for entry in having])
        names = (getattr(good_value(result), "DisplayName", None) for result in results)
        return {
            e.node: name.Text for e, name in zip(having, names, strict=True) if name and name.Text
        }

    async def _descend(
        self, path: tuple[str, ...], references: list[Any], depth: int
    ) -> AsyncIterator[Entry]:
        fresh = []
        for reference in references:
            target = self._target(reference)
            if target is not None and target not in self._seen:
                self._seen.add(target)
                fresh.append((reference, target))
        for at in range(0, len(fresh), _NODES_PER_CALL):
            some = fresh[at : at + _NODES_PER_CALL]
            found = await self._children([target for _, target in some])
            for (reference, target), (children, problem) in zip(some, found, strict=True):
                is_tag = reference.NodeClass == ua.NodeClass.Variable
                unit = None
                if is_tag:
                    units = [ref for ref in children if ref.BrowseName.Name == "EngineeringUnits"]
                    unit = self._target(units[0]) if units else None
                    children = [ref for ref in children if not _is_property(ref)]
                here = (*path, reference.BrowseName.Name or reference.DisplayName.Text or "?")
                namespaces = self._session.namespaces
                node = format_node_id(target.NamespaceIndex, target.Identifier, namespaces)
                yield Entry(here, node, is_tag, unit, problem)
                if depth > 1:
                    async for entry in self._descend(here, children, depth - 1):
                        yield entry

    def _target(self, reference: Any) -> Any:
        """A reference's node as a plain NodeId; None if it lies on another server."""
        target, namespaces = reference.NodeId, self._session.namespaces
        uri = getattr(target, "NamespaceUri", None)
        if getattr(target, "ServerIndex", 0) or (uri and uri not in namespaces):
            return None
        index: Any = namespaces.index(uri) if uri else target.NamespaceIndex
        return ua.NodeId(target.Identifier, index)

    async def _children(self, nodes: list[Any]) -> list[tuple[list[Any], str]]:
        """For each node its references, and why they are incomplete if they are."""
        found: list[tuple[list[Any], str]] = []
        while len(found) < len(nodes):
            some = nodes[len(found) : len(found) + self._limit.size]
            try:
                results = await self._call("Browse", _browse_parameters(some), len(some))
            except Fault as fault:
                if fault.code in TOO_LARGE and self._limit.refused(len(some)):
                    continue
                raise
            pages = [await self._all_pages(result) for result in results]
            for node, page in zip(some, pages, strict=True):
                # A session has few continuation points; the others' are free again by now.
                if len(some) > 1 and page[1] == status_name(StatusCodes.BadNoContinuationPoints):
                    (page,) = await self._children([node])
                found.append(page)
        return found

    async def _all_pages(self, result: Any) -> tuple[list[Any], str]:
        references: list[Any] = []
        empty_pages = 0
        while not result.StatusCode.value >> 31:
            references += result.References or []
            if not result.ContinuationPoint:
                return references, ""
            empty_pages = 0 if result.References else empty_pages + 1
            if len(references) > _MOST_CHILDREN or empty_pages > _MOST_EMPTY_PAGES:
                raise SidecutError("the server's list of nodes does not end")
            more = ua.BrowseNextParameters(False, [result.ContinuationPoint])
            (result,) = await self._call("BrowseNext", more, 1)
        return references, status_name(result.StatusCode.value)

    async def _call(self, service: str, parameters: Any, count: int) -> list[Any]:
        session = self._session
        answer = await session.channel.call(service, struct_to_binary(parameters), session.timeout)
        body = Buffer(answer.body)
        if Primitives.Int32.unpack(body) != count:
            raise Fault(StatusCodes.BadTooManyOperations)
        return [struct_from_binary(ua.BrowseResult, body) for _ in range(count)]


def _browse_parameters(nodes: list[Any]) -> Any:
    parameters: Any = ua.BrowseParameters()
    parameters.RequestedMaxReferencesPerNode = _REFERENCES_PER_PAGE
    for node in nodes:
        description: Any = ua.BrowseDescription()
        description.NodeId = node
        description.BrowseDirection = ua.BrowseDirection.Forward
        description.ReferenceTypeId = ua.NodeId(ua.Int32(ObjectIds.HierarchicalReferences))
        description.IncludeSubtypes = True
        description.NodeClassMask = ua.NodeClass.Object | ua.NodeClass.Variable
        description.ResultMask = ua.BrowseResultMask.All
        parameters.NodesToBrowse.append(description)
    return parameters


def _is_standard(node: Any) -> bool:
    return node is not None and node.NamespaceIndex == 0 and isinstance(node.Identifier, int)


def _is_property(reference: Any) -> bool:
    return bool(reference.ReferenceTypeId == ua.NodeId(ua.Int32(ObjectIds.HasProperty)))
