"""What a node is: its type, who may read and write it, and its value."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from asyncua import ua
from asyncua.ua.attribute_ids import AttributeIds
from asyncua.ua.object_ids import ObjectIdNames, ObjectIds
from asyncua.ua.status_codes import StatusCodes

from ..sdk.scan import Quality
from .datatypes import NUMBER_TYPES, NumberType
from .session import ReadPlan, Session, good_value, read_item
from .status import status_name

_ATTRIBUTES = (
    AttributeIds.DataType,
    AttributeIds.ValueRank,
    AttributeIds.AccessLevel,
    AttributeIds.UserAccessLevel,
)
_MAY_READ, _MAY_WRITE = 1, 2
_ABSENT = (StatusCodes.BadNodeIdUnknown, StatusCodes.BadNodeIdInvalid)
# Standard subtypes: Enumeration, IntegerId, Counter, Duration.
_SENT_AS = {29: 6, 288: 7, 289: 7, 290: 11}


@dataclass(frozen=True)
class NodeInfo:
    """A node as this user sees it. `reason` says why its value is not good."""

    exists: bool
    data_type: str = ""
    readable: bool = False
    writable: bool = False
    value: float = math.nan
    quality: Quality = Quality.BAD
    reason: str = ""
    text: str | None = None
    number_type: NumberType | None = None
    """What a write must carry; None if the node does not hold a single number."""

    @property
    def write_problem(self) -> str:
        """Why the agent cannot write to the node; empty if it can."""
        if not self.exists:
            return self.reason
        if not self.data_type:
            return f"its type is not known ({self.reason})"
        if self.number_type is None:
            return f"its type is {self.data_type}; only single numbers and Booleans are written"
        return "" if self.writable else "the server makes it read-only for this user"


async def describe_nodes(session: Session, nodes: Sequence[str]) -> list[NodeInfo]:
    """Reads only."""
    plan = ReadPlan(nodes, session)
    ids = {row: session.resolve(nodes[row]) for row in plan.rows.tolist()}
    results = await session.attributes(
        [read_item(node_id, attribute) for node_id in ids.values() for attribute in _ATTRIBUTES]
    )
    size = len(_ATTRIBUTES)
    attributes = {row: results[size * at : size * (at + 1)] for at, row in enumerate(ids)}
    batch = await session.values(plan, session.timeout)

    # A vendor's subtype or an abstract type such as Number: the present value shows its form.
    vague = [row for row, found in attributes.items() if _is_vague(good_value(found[0]))]
    present = await session.attributes([read_item(ids[row]) for row in vague])
    variants = {row: result.Value for row, result in zip(vague, present, strict=True)}

    infos = []
    for row in range(len(nodes)):
        if row in plan.unresolved or (batch.statuses[row] & 0xFFFF0000) in _ABSENT:
            infos.append(NodeInfo(False, reason=batch.reason(row)))
            continue
        declared, rank, access, user_access = (good_value(found) for found in attributes[row])
        if batch.statuses[row] == StatusCodes.BadAttributeIdInvalid:
            reason = f"it is a folder or an object, not a tag ({status_name(batch.statuses[row])})"
            infos.append(NodeInfo(True, reason=reason))
            continue
        name, number_type = _type_of(declared, rank, variants.get(row))
        # Where a server does not say, it will still refuse what is not allowed.
        allowed = _MAY_READ | _MAY_WRITE
        for level in (access, user_access):
            allowed &= level if isinstance(level, int) else allowed
        infos.append(
            NodeInfo(
                exists=True,
                data_type=name,
                readable=bool(allowed & _MAY_READ),
                writable=bool(allowed & _MAY_WRITE),
                value=float(batch.values[row]),
                quality=Quality(batch.qualities[row]),
                reason=batch.reason(row),
                text=batch.texts.get(row),
                number_type=number_type,
            )
        )
    return infos


def _standard_number(declared: Any) -> int | None:
    if isinstance(declared, ua.NodeId) and declared.NamespaceIndex == 0:
        return declared.Identifier if isinstance(declared.Identifier, int) else None
    return None


def _is_vague(declared: Any) -> bool:
    number = _standard_number(declared)
    return number is None or not 1 <= number <= ObjectIds.Structure


def _type_of(declared: Any, rank: Any, variant: Any) -> tuple[str, NumberType | None]:
    number = _standard_number(declared) or 0
    name = ObjectIdNames.get(number, "") if number else ""
    number = _SENT_AS.get(number, number)
    if variant is not None and variant.VariantType != ua.VariantType.Null:
        number, name = variant.VariantType.value, variant.VariantType.name
    if (isinstance(rank, int) and rank >= 0) or (variant is not None and variant.is_array):
        return f"{name}[]", None
    return name, NUMBER_TYPES.get(number)
