"""Parse a design formula, and make sure that evaluating it can do nothing but arithmetic on columns."""

import ast
import re
from dataclasses import dataclass

from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor, Term

from countzoo.design.spellings import from_r
from countzoo.errors import InputError

MAX_COLUMNS = 1000
_LONGEST_FORMULA = 20_000

_MATHS = ("log", "log2", "log10", "log1p", "exp", "exp2", "sqrt", "abs", "sin", "cos")
_EXPANSIONS = ("poly", "bs", "cr", "cc")
_FUNCTIONS = ("I", *_MATHS, "scale", "center", *_EXPANSIONS)
_CODINGS = tuple(f"contr.{name}" for name in ("treatment", "sum", "helmert", "diff", "poly", "SAS"))
_ARITHMETIC = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Pow, ast.FloorDiv, ast.Mod)
_QUOTED = re.compile(r"`([^`]*)`")


@dataclass(frozen=True)
class Usage:
    """The columns that one part of a term reads, and whether `C()` declares it a factor."""

    columns: list[str]
    declared_factor: bool = False


def parse_terms(formula: str) -> list[Term]:
    """The terms in the order written. The intercept, if there is one, is the term of degree 0."""
    formula = from_r(formula) if len(formula) <= _LONGEST_FORMULA else formula
    bare = _QUOTED.sub("column", formula)
    if "|" in bare:
        raise InputError(
            f"The design {formula!r} has a random term ('|'), and this model has none. "
            "Write the grouping as a fixed term, or choose a mixed model."
        )
    if bare.rpartition("~")[0].strip():
        raise InputError(
            f"The design {formula!r} has a response on the left of '~'. The counts are the response: "
            f"write '~{formula.rpartition('~')[2]}'."
        )
    # In a formula, x^2 means x crossed with itself, which is x: the square would vanish unnoticed.
    if power := re.search(r"([\w.]+)\s*(?:\^|\*\*)\s*(\d+)", _outside_calls(bare)):
        raise InputError(
            f"In the design {formula!r}, a power crosses terms and is not arithmetic. "
            f"Write I({power[1]}**{power[2]})."
        )
    if len(formula) > _LONGEST_FORMULA or _most_terms(bare) > 10 * MAX_COLUMNS:
        raise InputError(
            f"The design {formula[:200]!r} is too long, or crosses too many variables: at most "
            f"{MAX_COLUMNS:,} columns are supported. Remove terms or interactions."
        )
    try:
        parsed = Formula(formula, _ordering="none")
    except (RecursionError, MemoryError):  # The second is how Python's parser reports a full stack.
        raise InputError(f"Cannot parse the design {formula[:200]!r}: it is nested too deeply.") from None
    except (FormulaicError, SyntaxError, ValueError) as error:
        raise InputError(
            f"Cannot parse the design {formula!r}: {str(error).splitlines()[0].rstrip('.')}. Write it like "
            "'~ batch + condition', with backticks around column names that contain spaces or symbols."
        ) from None
    if not isinstance(parsed, SimpleFormula) or not len(parsed):
        raise InputError(f"The design {formula!r} has no terms. Write it like '~ batch + condition'.")
    return list(parsed)


def _most_terms(formula: str) -> float:
    """An upper bound, known before the parser spends hours on expanding a * b * ... * z."""
    groups = [[0.0, 1.0]]  # For each open bracket: its finished summands, and the product in hand.
    last, crossed, hidden = 1.0, False, 0

    def multiply(terms: float) -> float:
        product = groups[-1][1]
        groups[-1][1] = min(product * terms + crossed * (product + terms), 1e9)
        return terms

    for token in re.findall(r"(?:\*\*|\^)[\s(]*\d+|[\w.]+\s*\(|[\w.]+|\S", formula):
        if hidden or token == "{" or (token.endswith("(") and token != "("):  # A call is one variable.
            hidden += (token[-1] in "({") + token[:-1].count("(") - (token in ")}")
            last = last if hidden else multiply(1)
        elif token[0] == "^" or token.startswith("**"):
            multiply(min(last, 1e9) ** min(float(re.sub(r"\D", "", token) or 1) - 1, 30))
        elif token == "(":
            groups.append([0.0, 1.0, crossed])
            crossed = False
        elif token == ")" and len(groups) > 1:
            done, product, was_crossed = groups.pop()
            crossed = bool(was_crossed)
            last = multiply(done + product)
        elif token in "+-":
            groups[-1][:2], crossed = [sum(groups[-1][:2]), 1.0], False
        elif token in "*:/":
            crossed = token == "*"
        else:
            last = multiply(1)
    return sum(groups[0])


def _outside_calls(formula: str) -> str:
    """The formula with whatever stands in brackets blanked out."""
    while (shorter := re.sub(r"[({][^(){}]*[)}]", "#", formula)) != formula:
        formula = shorter
    return formula


def usage(factor: Factor) -> Usage:
    """What an expression reads. Refuses anything outside the allow-list, since formulaic would `eval` it."""
    if factor.eval_method is Factor.EvalMethod.LOOKUP:
        return Usage([factor.expr])
    aliases: dict[str, str] = {}

    def alias(quoted: re.Match[str]) -> str:
        aliases[name := f"_quoted_{len(aliases)}"] = quoted[1]
        return name

    try:
        # A quote inside backticks, or the reverse, could make formulaic see other code than is checked here.
        if any(re.search("['\"\\\\]", name) for name in _QUOTED.findall(factor.expr)):
            raise _NotAllowedError
        tree = ast.parse(_QUOTED.sub(alias, factor.expr), mode="eval").body
        if isinstance(tree, ast.Call) and ast.unparse(tree.func) == "C":
            names, declared = [_factor_column(tree)], True
        else:
            names, declared = _numeric_columns(tree), False
        if not names:
            raise _NotAllowedError
    except (_NotAllowedError, SyntaxError, RecursionError):
        raise InputError(
            f"{factor.expr!r} is not allowed in a design. Use column names (in backticks if they contain "
            f"spaces or dots), C(column), arithmetic, and the functions {', '.join(_FUNCTIONS)}."
        ) from None
    return Usage([aliases.get(name, name) for name in names], declared)


class _NotAllowedError(Exception):
    pass


def _factor_column(call: ast.Call) -> str:
    """Check `C(column, coding, levels=[...])`."""
    if not call.args or not isinstance(call.args[0], ast.Name):
        raise _NotAllowedError
    for option in _options(call):
        if isinstance(option, ast.Call) and ast.unparse(option.func) in _CODINGS:
            for setting in [*option.args[:1], *_options(option)]:
                _literal(setting)
        elif ast.unparse(option) not in _CODINGS:
            _literal(option)
    return call.args[0].id


def _numeric_columns(node: ast.expr) -> list[str]:
    match node:
        case ast.Name(name):
            return [name]
        case ast.Constant(int() | float()):
            return []
        case ast.UnaryOp(ast.UAdd() | ast.USub(), operand):
            return _numeric_columns(operand)
        case ast.BinOp(left, operator, right) if isinstance(operator, _ARITHMETIC):
            names = _numeric_columns(left) + _numeric_columns(right)
            if isinstance(operator, ast.Pow) and not names:  # Python would work on 9**9**9 for hours
                _require_small([_literal(left), _literal(right)])
            return names
        case ast.Call(function, [argument, *_]):
            name = ast.unparse(function)
            options = [_literal(option) for option in _options(node)]
            if name in _EXPANSIONS:
                bounds = [_literal(word.value) for word in node.keywords if str(word.arg).endswith("_bound")]
                _require_small([option for option in options if option not in bounds])
            # No options for plain maths: NumPy would take R's log(x, 2) as an output array.
            if (name.removeprefix("np.") in _MATHS and not options) or name in set(_FUNCTIONS) - set(_MATHS):
                return _numeric_columns(argument)
    raise _NotAllowedError


def _options(call: ast.Call) -> list[ast.expr]:
    """Every argument after the first."""
    if any(word.arg is None or word.arg.startswith("_") for word in call.keywords):
        raise _NotAllowedError
    return [*call.args[1:], *(word.value for word in call.keywords)]


def _literal(node: ast.expr) -> object:
    try:
        return ast.literal_eval(node)
    except (ValueError, TypeError):
        raise _NotAllowedError from None


def _require_small(values: list[object]) -> None:
    if any(isinstance(value, int | float) and value > MAX_COLUMNS for value in values):
        raise InputError(f"A degree or power in the design is above {MAX_COLUMNS:,}. Use a smaller one.")
