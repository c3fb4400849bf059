"""Derived inputs such as "steam / feed". The text is parsed and never executed."""

import ast
import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from sidecut.agent.sdk import Tag

from ...common.arrays import Array

MAX_LENGTH = 300
_FUNCTIONS = {
    "abs": np.abs,
    "exp": np.exp,
    "log": np.log,
    "log10": np.log10,
    "sqrt": np.sqrt,
    "min": np.minimum,
    "max": np.maximum,
}
_OPERATORS: dict[type, np.ufunc] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}
_TOKEN = re.compile(
    r"\{(?P<quoted>[^{}]+)\}"
    r"|(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    r"|(?P<name>[^\W\d][\w.]*)(?P<call>\s*\()?"
    r"|(?P<sign>\*\*|[-+*/^(),])"
    r"|(?P<other>\S)"
)
_HELP = (
    f"use tags, numbers, + - * / ^, brackets and {', '.join(_FUNCTIONS)}; "
    "put a tag whose name has other signs or spaces in braces, as in {FI-101.PV}"
)


@dataclass(frozen=True)
class Formula:
    """Arithmetic on tags."""

    text: str
    tags: tuple[Tag, ...]
    program: tuple[str | float | np.ufunc, ...]
    """In postfix order: a tag's name, a number, or a function of the values before it."""

    def __call__(self, columns: Mapping[str, Array]) -> Array:
        """Its value in each row; NaN where a tag is missing or the result is not finite."""
        stack: list[Any] = []
        with np.errstate(all="ignore"):
            for item in self.program:
                if isinstance(item, np.ufunc):
                    stack[-item.nin :] = [item(*stack[-item.nin :])]
                else:
                    stack.append(columns[item] if isinstance(item, str) else item)
        return np.where(np.isfinite(stack[0]), stack[0], np.nan)


def parse_formula(text: object) -> Formula:
    """The formula in `text`. Raises ValueError with the cause."""
    if not isinstance(text, str):
        raise ValueError('expected a formula in quotes, such as "steam / feed"')
    if len(text) > MAX_LENGTH:
        raise ValueError(f"a formula can have at most {MAX_LENGTH} characters")
    operands: list[str | float] = []
    source = " ".join(_translate(token, operands.append) for token in _TOKEN.finditer(text))
    try:
        program = _postfix(ast.parse(source, mode="eval").body, operands)
    except SyntaxError:
        raise ValueError(f"{text!r} is not a complete formula: {_HELP}") from None
    tags = tuple(dict.fromkeys(Tag(item) for item in program if isinstance(item, str)))
    if not tags:
        raise ValueError(f"{text!r} names no tag")
    return Formula(text, tags, tuple(program))


def _translate(token: re.Match[str], keep: Callable[[str | float], None]) -> str:
    """Python's parser sees only signs, known functions and a placeholder for each operand."""
    if token["other"]:
        raise ValueError(f"unexpected {token['other']!r} at character {token.start() + 1}: {_HELP}")
    if token["sign"]:
        return token["sign"].replace("^", "**")
    if token["call"]:
        if token["name"] not in _FUNCTIONS:
            raise ValueError(f"unknown function {token['name']!r}: {_HELP}")
        return f"{token['name']}("
    if token["number"] and not math.isfinite(float(token["number"])):
        raise ValueError(f"the number {token['number']} is too large")
    keep(token["quoted"] or token["name"] or float(token["number"]))
    return "operand"


def _postfix(node: ast.expr, operands: list[str | float]) -> list[str | float | np.ufunc]:
    function: np.ufunc
    match node:
        case ast.Name(id="operand"):
            return [operands.pop(0)]
        case ast.BinOp(left, operator, right) if type(operator) in _OPERATORS:
            function, arguments = _OPERATORS[type(operator)], [left, right]
        case ast.UnaryOp(sign, operand):
            function, arguments = _OPERATORS[type(sign)], [operand]
        case ast.Call(ast.Name(name), arguments, []) if name in _FUNCTIONS:
            function = _FUNCTIONS[name]
            if len(arguments) != function.nin:
                raise ValueError(f"{name} takes {function.nin} value(s), not {len(arguments)}")
        case _:
            raise SyntaxError
    return [*(item for argument in arguments for item in _postfix(argument, operands)), function]
