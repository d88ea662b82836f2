"""Formulas such as "k*p/(1 + a*p)^2", parsed into tensor operations. No text is ever run."""

import math
import operator
import re
import unicodedata
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from itertools import pairwise, takewhile
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdisc._text import unknown

MAX_LENGTH, MAX_DEPTH = 2000, 40


def _where(condition: Tensor, first: Tensor, second: Tensor) -> Tensor:
    return torch.where(condition != 0, first, second)


def _wright_omega(x: Tensor) -> Tensor:
    """Return the w with w + log w = x, which is Lambert's W of exp(x) and cannot overflow."""
    log_w = torch.where(x < 1, x - 0.5 * x.clamp_max(1).exp(), x.clamp_min(1).log()).detach()
    for _ in range(5):  # Newton's method. Its last step also carries the gradient.
        w = (log_w := log_w.detach()).exp()
        log_w = log_w - (w + log_w - x) / (w + 1)
    return log_w.exp()


FUNCTIONS: dict[str, tuple[Callable[..., Tensor], int]] = {
    **{
        name: (getattr(torch, name), 1)
        for name in (
            *("exp", "expm1", "log", "log1p", "log2", "log10", "sqrt", "abs", "erf", "sigmoid"),
            *("sin", "cos", "tan", "atan", "sinh", "cosh", "tanh"),
        )
    },
    "wrightomega": (_wright_omega, 1),
    "min": (torch.minimum, 2),
    "max": (torch.maximum, 2),
    "where": (_where, 3),
}
"""The functions that a formula may call, each with its number of arguments."""

_COMPARISONS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_ARITHMETIC = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}
_LEVELS = (tuple(_COMPARISONS), ("+", "-"), ("*", "/"))  # From the loosest to the tightest.
_POWERS = ("^", "**")
_PREFIXES = {"+": (), "-": ("-",), "√": ("sqrt",)}
_TOKEN = re.compile(
    r"\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    r"|(?P<name>[^\W\d]\w*)|(?P<sign>\*\*|<=|>=|\S))"
)
# As word processors and papers write them. Each stands for one character, which keeps places.
_TYPESET = str.maketrans("−–‐‑×·⋅∙∗÷∕⁄", "----*****///")
_SPELLED = {"≤": "<=", "⩽": "<=", "≥": ">=", "⩾": ">=", "π": "pi"}
_RAISED_POINT = re.compile(r"(?<![\w.^])[0-9]+(·)(?!10\s*(?:\^|\*\*|[⁰¹²³⁴-⁻]))[0-9]")


class _Call(NamedTuple):
    """An operation that takes its arguments from the top of the stack."""

    name: str
    arguments: int


class Formula(NamedTuple):
    steps: tuple[float | str | _Call, ...]
    """Numbers, names and operations, in postfix order."""

    @property
    def names(self) -> set[str]:
        return {step for step in self.steps if isinstance(step, str)}


class Program:
    """Formulas that are evaluated together, so that what recurs in them is computed once."""

    def __init__(self, formulas: Sequence[Formula]) -> None:
        places: dict[tuple[float | str | _Call, tuple[int, ...]], int] = {}
        self._results = []
        for formula in formulas:
            stack: list[int] = []
            for step in formula.steps:
                first = len(stack) - (step.arguments if isinstance(step, _Call) else 0)
                stack[first:] = [places.setdefault((step, tuple(stack[first:])), len(places))]
            self._results.append(stack[0])
        self._steps = list(places)
        """Each distinct step, with the places of its arguments in this list."""
        self._last_use = {place: user for (_, used), user in places.items() for place in used}
        self._last_use |= dict.fromkeys(self._results, len(places))

    def __call__(self, values: Mapping[str, Tensor], like: Tensor) -> list[Tensor]:
        """Evaluate at values that broadcast. `like` gives numbers their type and device."""
        found: dict[int, Any] = {}
        for place, (step, used) in enumerate(self._steps):
            if isinstance(step, _Call):
                found[place] = _applied(step.name, [found[earlier] for earlier in used], like)
            else:
                found[place] = values[step] if isinstance(step, str) else step
            for earlier in set(used):
                if self._last_use[earlier] == place:
                    del found[earlier]
        return [_as_tensor(found[place], like) for place in self._results]


def parse(text: str, names: Collection[str], label: str) -> Formula:
    """Parse a formula in these names. `label` is what an error calls it."""
    return _Parser(text, names, label).whole()


def parse_call(
    text: str, names: Collection[str], label: str, heads: Mapping[str, Sequence[str]]
) -> tuple[str, list[Formula]]:
    """Parse one of `heads` with a formula for each of its arguments, such as "poisson(a*t)"."""
    return _Parser(text, names, label).call_of(heads)


def _applied(name: str, arguments: list[Any], like: Tensor) -> Tensor:
    # Python's own arithmetic would raise where torch gives NaN or infinity.
    if name in FUNCTIONS or not any(isinstance(argument, Tensor) for argument in arguments):
        arguments = [_as_tensor(argument, like) for argument in arguments]
    if name in FUNCTIONS:
        return FUNCTIONS[name][0](*arguments)
    if name in _COMPARISONS:
        return _COMPARISONS[name](*arguments).to(like.dtype)
    if len(arguments) == 1:
        return -arguments[0]
    return _ARITHMETIC.get(name, operator.pow)(*arguments)


def _as_tensor(value: Tensor | float, like: Tensor) -> Tensor:
    return value if isinstance(value, Tensor) else like.new_full((), value)


class _Token(NamedTuple):
    kind: str
    text: str
    place: int


def _tokens(text: str, names: Collection[str], place: int = 0) -> Iterator[_Token]:
    """Split text that starts at `place` in a formula. A run of superscripts becomes ^(…)."""
    text, start = text.translate(_TYPESET), 0
    while match := _TOKEN.match(text, start):
        kind = str(match.lastgroup)
        word, first, start = match[kind], match.start(kind), match.end()
        if word not in names and _is_raised(word[0]):
            raised = "".join(takewhile(_is_raised, text[first:]))
            start = first + len(raised)
            yield from (_Token("sign", sign, place + first) for sign in "^(")
            yield from _tokens(unicodedata.normalize("NFKC", raised), names, place + first)
            yield _Token("raised", ")", place + start - 1)
            continue
        if word not in names:
            word = "".join(takewhile(lambda character: not _is_raised(character), word))
            start = first + len(word)
        yield _Token(kind, word if word in names else _SPELLED.get(word, word), place + first)


def _is_raised(character: str) -> bool:
    return unicodedata.decomposition(character).startswith("<super>")


class _Parser:
    """A recursive descent parser, with the precedence that Python and R have."""

    def __init__(self, text: str, names: Collection[str], label: str) -> None:
        if len(text) > MAX_LENGTH:
            raise ValueError(f"{label} has {len(text):,} characters; the limit is {MAX_LENGTH:,}")
        self._text, self._names, self._label = text, names, label
        found = list(_tokens(text, names))
        if point := _RAISED_POINT.search(text):
            token = _Token("sign", "·", point.start(1))
            raise self._error(token, "between digits, write . for a point or * for a product")
        for token, following in pairwise(found):
            if token.kind == "raised" and following.text in _POWERS:
                raise self._error(following, "a power of a power needs brackets")
        self._waiting = [_Token("end", "", len(text.rstrip())), *reversed(found)]
        self._steps: list[float | str | _Call] = []
        self._depth = 0

    def whole(self) -> Formula:
        self._chain(0)
        self._expect("")
        return Formula(tuple(self._steps))

    def call_of(self, heads: Mapping[str, Sequence[str]]) -> tuple[str, list[Formula]]:
        head = self._waiting.pop()
        if head.text not in heads or self._waiting[-1].text != "(":
            cause = str(unknown("distribution", head.text, heads))
            raise self._error(head, cause if head.text not in heads else "brackets must follow")
        edges = self._arguments()
        if len(edges) != len(heads[head.text]) + 1:
            form = f"{head.text}({', '.join(heads[head.text])})"
            raise self._error(head, f"write {form}, and not {len(edges) - 1} argument(s)")
        if self._waiting[-1].text:
            raise self._error(self._waiting[-1], "nothing can follow the distribution")
        return head.text, [Formula(tuple(self._steps[a:b])) for a, b in pairwise(edges)]

    def _arguments(self) -> list[int]:
        """Parse a list in brackets, and return the steps at which its members begin and end."""
        edges = [len(self._steps)]
        while len(edges) == 1 or self._waiting[-1].text == ",":
            self._waiting.pop()
            self._chain(0)
            edges.append(len(self._steps))
        self._expect(")")
        return edges

    def _chain(self, level: int) -> None:
        """Parse operands with this level's signs between them."""
        if level == len(_LEVELS):
            return self._signed()
        self._chain(level + 1)
        while self._waiting[-1].text in _LEVELS[level]:
            sign = self._waiting.pop()
            self._chain(level + 1)
            self._steps.append(_Call(sign.text, 2))
            if not level and self._waiting[-1].text in _COMPARISONS:
                raise self._error(self._waiting[-1], "write a < b < c as (a < b) * (b < c)")
        return None

    def _signed(self) -> None:
        if (depth := self._depth + 1) > MAX_DEPTH:
            raise self._error(self._waiting[-1], f"it is nested more than {MAX_DEPTH} deep")
        self._depth = depth
        if self._waiting[-1].text in _PREFIXES:
            sign = self._waiting.pop()
            self._signed()
            self._steps += [_Call(name, 1) for name in _PREFIXES[sign.text]]
        else:
            self._operand()
            if self._waiting[-1].text in _POWERS:
                self._waiting.pop()
                self._signed()
                self._steps.append(_Call("^", 2))
        self._depth -= 1

    def _operand(self) -> None:
        token = self._waiting.pop()
        if token.kind == "number":
            if not math.isfinite(number := float(token.text)):
                raise self._error(token, "this number is too large")
            self._steps.append(number)
        elif token.text == "(":
            self._chain(0)
            self._expect(")")
        elif token.kind != "name":
            found = f"not {token.text!r}" if token.text else "but the formula ends"
            raise self._error(token, f"a number, a name or a bracket must come here, {found}")
        elif token.text in self._names:
            self._steps.append(token.text)
        elif self._waiting[-1].text == "(":
            self._call(token)
        elif token.text == "pi":
            self._steps.append(math.pi)
        elif token.text in FUNCTIONS:
            raise self._error(token, f"{token.text} is a function, and needs brackets after it")
        else:
            raise self._error(token, str(unknown("name", token.text, self._names)))

    def _call(self, function: _Token) -> None:
        if function.text not in FUNCTIONS:
            name = "log" if function.text == "ln" else function.text
            message = str(unknown("function", name, FUNCTIONS)).replace(name, function.text, 1)
            raise self._error(function, message)
        wanted, count = FUNCTIONS[function.text][1], len(self._arguments()) - 1
        if count != wanted:
            raise self._error(function, f"{function.text} takes {wanted} argument(s), not {count}")
        self._steps.append(_Call(function.text, count))

    def _expect(self, text: str) -> None:
        if (token := self._waiting.pop()).text == text:
            return
        if not token.text:
            raise self._error(token, "a bracket is not closed")
        if token.kind != "sign" or token.text == "(":
            raise self._error(token, f"an operator such as * is missing before {token.text!r}")
        raise self._error(token, f"{token.text!r} cannot stand here")

    def _error(self, token: _Token, cause: str) -> ValueError:
        start = max(0, token.place - 40)
        excerpt = self._text[start : start + 80]
        shown = "".join(character if character.isprintable() else " " for character in excerpt)
        pointer = " " * (token.place - start) + "^"
        return ValueError(
            f"{self._label}, at character {token.place + 1}: {cause}\n  {shown}\n  {pointer}"
        )
