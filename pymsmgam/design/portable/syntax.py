"""Reading the part of R's syntax that formulas may use, into trees."""

import ast
import re
from dataclasses import dataclass
from functools import lru_cache
from typing import TypeAlias


class NeedsR(Exception):
    """Only R can do this. The message says what it is."""


@dataclass(frozen=True)
class Name:
    text: str


@dataclass(frozen=True)
class Call:
    """Operators and brackets are calls too, as in R."""

    function: str
    arguments: tuple["Tree", ...]
    names: tuple[str, ...] = ()  # of the arguments, with "" for none


Tree: TypeAlias = Call | Name | float | bool | str | None

_TOKEN = re.compile(
    r"""\s*(?:(?P<number>(?:0[xX][0-9a-fA-F.]+(?:[pP][-+]?\d+)?|(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)L?)
    |(?P<text>"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')
    |(?P<name>`(?:\\.|[^`\\])*`|(?:[^\W\d]|\.)[\w.]*)
    |(?P<sign>%%|%/%|%in%|::|\*\*|[<>=!]=|[-+*/^:<>&|!(),=]))""",
    re.VERBOSE,
)
_CONSTANTS: dict[str, Tree] = {
    "TRUE": True, "FALSE": False, "NULL": None, "Inf": float("inf"), "NaN": float("nan"),
    "NA": float("nan"), "NA_real_": float("nan"), "NA_integer_": float("nan"),
}  # fmt: skip
# How tightly each binds, from R's help page on syntax.
_BINARY = {
    "|": 1, "&": 2, **dict.fromkeys(("<", "<=", ">", ">=", "==", "!="), 4), "+": 5, "-": 5,
    "*": 6, "/": 6, "%%": 7, "%/%": 7, "%in%": 7, ":": 8, "^": 10,
}  # fmt: skip
_UNARY = {"!": 3, "-": 9, "+": 9}


@lru_cache(maxsize=1024)
def parse(text: str) -> Tree:
    """By precedence climbing (Pratt, 1973, Top down operator precedence)."""
    reader = _Reader(text)
    tree = reader.expression(0)
    reader.expect("end")
    return tree


def variables_in(tree: Tree) -> list[str]:
    """In the order in which they are written."""
    waiting, found = [tree], []
    while waiting:
        if isinstance(node := waiting.pop(), Call):
            waiting += reversed(node.arguments)
        elif isinstance(node, Name):
            found.append(node.text)
    return list(dict.fromkeys(found))


class _Reader:
    def __init__(self, text: str) -> None:
        self._text, self._tokens, place = text, [], 0
        while text[place:].strip():
            if (found := _TOKEN.match(text, place)) is None:
                raise NeedsR(f"the expression {text!r}")
            kind = str(found.lastgroup)
            sign = "^" if found[kind] == "**" else found[kind]
            self._tokens.append((sign if kind == "sign" else kind, found[kind]))
            place = found.end()
        self._tokens = [("end", "")] * 2 + self._tokens[::-1]

    @property
    def _next(self) -> str:
        return self._tokens[-1][0]

    def expect(self, kind: str) -> str:
        if self._next != kind:
            raise NeedsR(f"the expression {self._text!r}")
        return self._tokens.pop()[1]

    def expression(self, least: int) -> Tree:
        tree = self._operand()
        while _BINARY.get(operator := self._next, 0) > least:
            self.expect(operator)
            tree = Call(operator, (tree, self.expression(_BINARY[operator] - (operator == "^"))))
        return tree

    def _operand(self) -> Tree:
        if (kind := self._next) in _UNARY:
            self.expect(kind)
            return Call(kind, (self.expression(_UNARY[kind]),))
        if kind == "(":
            return self._call("(")
        if kind == "text":
            return str(ast.literal_eval(self.expect(kind)))
        if kind == "number":
            digits = self.expect(kind).removesuffix("L")
            return float.fromhex(digits) if digits.lower().startswith("0x") else float(digits)
        name = self.expect("name")
        if self._next == "::":
            self.expect("::")
            name = self.expect("name")
        if self._next == "(":
            return self._call(_unquoted(name))
        return _CONSTANTS[name] if name in _CONSTANTS else Name(_unquoted(name))

    def _call(self, function: str) -> Call:
        self.expect("(")
        arguments, names = [], []
        while self._next != ")":
            is_named = self._tokens[-2][0] == "="
            names.append(self._tokens.pop()[1].strip("`\"'") if is_named else "")
            if is_named:
                self.expect("=")
            arguments.append(self.expression(0))
            if self._next != ")":
                self.expect(",")
        self.expect(")")
        return Call(function, tuple(arguments), tuple(names) if any(names) else ())


def _unquoted(name: str) -> str:
    return re.sub(r"\\(.)", r"\1", name[1:-1]) if name.startswith("`") else name
