"""Terms: expressions such as `x*y/(1 + x)`, read from text without ever running it."""

from __future__ import annotations

import ast
import difflib
import math
import operator
from collections.abc import Callable, Container, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from tfhybrid.errors import InputError

# As SymPy spells them, with their numbers of arguments.
FUNCTIONS = dict.fromkeys(("sin", "cos", "tanh", "atan", "exp", "log", "sqrt", "Abs", "sign"), 1)
FUNCTIONS |= {"Min": 2, "Max": 2}
_SPELLINGS = {"abs": "Abs", "min": "Min", "max": "Max", "arctan": "atan", "ln": "log"}
_OPERATORS = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
}
FITTED = "fit"
# These keep a mistyped term from filling the memory, as 9**9**9 would.
LONGEST_TERM, LARGEST_POWER, DEEPEST_POWER = 300, 32, 2


@dataclass(frozen=True)
class Term:
    """An expression that a formula multiplies by a coefficient.

    Attributes:
        tree: Its syntax, in which `fit(i)` stands for the i-th constant.
        guesses: The first guesses of the constants that are fitted, written `fit(2.5)`.
        complexity: About the number of its factors and functions.
    """

    tree: ast.expr
    guesses: tuple[float, ...]
    complexity: float

    @property
    def names(self) -> tuple[str, ...]:
        """The names that it reads, `pi` among them."""
        called = [node.func for node in ast.walk(self.tree) if isinstance(node, ast.Call)]
        found = (n for n in ast.walk(self.tree) if isinstance(n, ast.Name) and n not in called)
        return tuple(dict.fromkeys(node.id for node in found))

    def text(self, constants: Iterable[float] | None = None, digits: int = 4) -> str:
        """The term as SymPy reads it, with these values of its constants or else their guesses."""
        values = [f"{v:.{digits}g}" for v in (self.guesses if constants is None else constants)]
        text = ast.unparse(self.tree)
        for index, value in enumerate(values):
            text = text.replace(f"{FITTED}({index})", f"({value})" if "-" in value else value)
        return text.replace(" ** ", "**").replace(" * ", "*").replace(" / ", "/")

    def factor_text(self, constants: Iterable[float] | None = None, digits: int = 4) -> str:
        """The same, in brackets if a product with it needs them."""
        outermost = getattr(self.tree, "op", None)
        text = self.text(constants, digits)
        return f"({text})" if isinstance(outermost, ast.Add | ast.Sub | ast.unaryop) else text

    def evaluate(
        self, read: Callable[[str], Any], functions: Mapping[str, Any], constants: Any = None
    ) -> Any:
        """The term's value.

        Args:
            read: Gives the value of a name.
            functions: Each of `FUNCTIONS`; `number`, which makes a value of a number; and `power`,
                which gets a whole exponent as an `int`.
        """

        def value(node: ast.expr) -> Any:
            match node:
                case ast.Constant(number):
                    return functions["number"](number)
                case ast.Name(name):
                    return read(name)
                case ast.UnaryOp(sign, inner):
                    return -value(inner) if isinstance(sign, ast.USub) else value(inner)
                case ast.BinOp(base, ast.Pow(), exponent):
                    whole = _whole_number(exponent)
                    return functions["power"](value(base), whole or value(exponent))
                case ast.BinOp(left, sign, right):
                    return _OPERATORS[type(sign)](value(left), value(right))
                case ast.Call(ast.Name("fit"), [ast.Constant(int(index))]):
                    given = constants is not None
                    return constants[index] if given else functions["number"](self.guesses[index])
                case ast.Call(ast.Name(name), arguments):
                    return functions[name](*map(value, arguments))

        return value(self.tree)


def parse(text: str, known: Container[str], listed: Iterable[str] = ()) -> Term:
    """Read a term that may use the `known` names. An error message shows the `listed` ones."""
    guesses: list[float] = []

    def fault(what: str) -> InputError:
        return InputError(f"The term {text[:80]!r} {what}")

    def checked(node: ast.expr, powers: int = 0) -> ast.expr:
        match node:
            case ast.Constant(int() | float() as number) if type(number) is not bool:
                if not abs(number) < 1e100:
                    raise fault("holds a number that is too large. Write a smaller one.")
            case ast.Name(name):
                if name not in known and name != "pi":
                    near = difflib.get_close_matches(name, list(listed), 1)
                    hint = f" Did you mean {near[0]}?" if near else ""
                    raise fault(f"has the unknown name {name}.{hint} Use: {', '.join(listed)}.")
            case ast.UnaryOp(ast.USub() | ast.UAdd(), inner):
                node.operand = checked(inner, powers)
            case ast.BinOp(left, ast.Pow(), right):
                if powers >= DEEPEST_POWER or abs(_whole_number(right)) > LARGEST_POWER:
                    raise fault(f"has too high a power. Keep to {LARGEST_POWER}, and nest no more.")
                node.left, node.right = checked(left, powers + 1), checked(right, DEEPEST_POWER)
            case ast.BinOp(left, sign, right) if type(sign) in _OPERATORS:
                node.left, node.right = checked(left, powers), checked(right, powers)
            case ast.Call(ast.Name("fit"), arguments, []):
                guess = getattr(arguments[0], "value", None) if len(arguments) == 1 else None
                if type(guess) not in (int, float) or not 0 < guess < 1e100:  # type: ignore[operator]
                    raise fault("needs a first guess above zero in `fit`, as in x/(fit(2) + x).")
                node.args = [ast.Constant(len(guesses))]
                guesses.append(float(guess))  # type: ignore[arg-type]
            case ast.Call(ast.Name(name), arguments, []):
                name = _SPELLINGS.get(name, name)
                if FUNCTIONS.get(name) != len(arguments):
                    raise fault(
                        f"calls {name} with {len(arguments)} arguments, which is not known. Use "
                        f"{', '.join(FUNCTIONS)} or {FITTED}, and write a product with *."
                    )
                node.func, node.args = ast.Name(name), [checked(a, powers) for a in arguments]
            case _:
                raise fault(
                    f"holds {ast.unparse(node)[:40]}. Use only names, numbers, + - * / ** and the "
                    f"functions {', '.join(FUNCTIONS)}."
                )
        return node

    if not isinstance(text, str):
        raise InputError(f"A term is text, such as 'x*y', and not {text!r}.")
    if len(text) > LONGEST_TERM:
        raise fault(f"is over {LONGEST_TERM} characters long. Split it into several terms.")
    try:
        tree = checked(ast.parse(text.strip().replace("^", "**"), mode="eval").body)
    except InputError:
        raise
    except (SyntaxError, ValueError, RecursionError):
        raise fault("is not an expression. Write it as in 2*x*y**2/(1 + x).") from None
    return Term(tree, tuple(guesses), _complexity(tree))


def _whole_number(node: ast.expr) -> int:
    """The value of a literal such as 3, 2.0 or -1, and 0 for anything else."""
    match node:
        case ast.Constant(int() | float() as number) if math.isfinite(min(number, 1e300)):
            return int(min(number, 1e300)) if number % 1 == 0 else 0
        case ast.UnaryOp(ast.USub(), inner):
            return -_whole_number(inner)
    return 0


def _complexity(node: ast.expr) -> float:
    """A monomial's degree. A sum adds one, and a function or a division two."""
    match node:
        case ast.Name(name):
            return float(name != "pi")
        case ast.UnaryOp(operand=inner):
            return _complexity(inner)
        case ast.BinOp(base, ast.Pow(), exponent):
            whole = _whole_number(exponent)
            return abs(whole) * _complexity(base) + 2 * (whole <= 0)
        case ast.BinOp(left, ast.Mult(), right):
            return _complexity(left) + _complexity(right)
        case ast.BinOp(left, ast.Div(), right):
            return _complexity(left) + 2 * bool(_complexity(right))
        case ast.BinOp(left, _, right):
            return max(_complexity(left), _complexity(right)) + 1
        case ast.Call(ast.Name(name), arguments) if name != FITTED:
            return max(map(_complexity, arguments)) + 2
    return 0
