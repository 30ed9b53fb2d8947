"""Tokenize and parse fragments of R code, such as an option or a term label, without R.

Python's parser supplies the syntax tree. No code is compiled or executed.
"""

import ast
import re
from itertools import accumulate

from pearsoncorr.formulas.expressions import Expression, iter_nodes

_QUOTED_NAME, _STRING = r"`(?:\\.|[^`\\])*`", r'"(?:\\.|[^"\\])*"'
_NAME = rf"{_QUOTED_NAME}|(?:[^\W\d]|\.(?!\d))[\w.]*"
_TOKEN = re.compile(rf"{_NAME}|{_STRING}|[\w.]+|:::?|.", re.DOTALL)
_ESCAPES = {"n": "\n", "r": "\r", "t": "\t"}

_OPERATORS = {ast.Add: "+", ast.Sub: "-", ast.USub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "^"}
_MAX_CODE_LENGTH = 1_000


def tokenize(code: str) -> list[str]:
    """Split `code` losslessly into tokens. Each name, number and string is one token."""
    return _TOKEN.findall(code)


def is_name(token: str) -> bool:
    return bool(re.fullmatch(_NAME, token))


def unquote_name(label: str) -> str:
    """Remove the backticks and escapes from a quoted name at the start of `label`."""
    if not (match := re.match(_QUOTED_NAME, label)):
        return label
    column = re.sub(r"\\(.)", lambda escape: _ESCAPES.get(escape[1], escape[1]), match[0][1:-1])
    return column + label[match.end() :]


def list_names(code: str) -> list[str]:
    """Return the names in the code, without their backticks."""
    return list(dict.fromkeys(map(unquote_name, filter(is_name, tokenize(code)))))


def contains_expression(formula: str, code: str) -> bool:
    """Return whether `code` occurs in `formula` as whole tokens, and not as a function name."""
    tokens, target = [*tokenize(formula), ""], tokenize(code)
    return any(
        tokens[start : start + len(target)] == target and tokens[start + len(target)] != "("
        for start in range(len(tokens))
    )


def has_call(code: str, function: str) -> bool:
    """Return whether `code` calls `function` without a namespace qualifier."""
    tokens = ["", *tokenize(code)]
    triples = zip(tokens, tokens[1:], tokens[2:], strict=False)
    return any(
        (name, after) == (function, "(") and "::" not in before for before, name, after in triples
    )


def split_top_level(code: str, separator: str) -> list[str]:
    """Split `code` at each `separator` that is outside quotes and brackets."""
    tokens = [""]
    for token, depth in _tokenize_with_depths(code):
        if token == separator and not depth:
            tokens.append("")
        else:
            tokens[-1] += token
    return tokens


def is_single_operand(code: str) -> bool:
    """Return whether `code` has no operator outside brackets: true of log(x), not of x > 0."""
    outside = (token for token, depth in _tokenize_with_depths(code) if not depth)
    return all(re.fullmatch(rf"{_NAME}|{_STRING}|[\w.:$@)\]]+", token) for token in outside)


def parse_expression(text: str) -> Expression | None:
    """Parse names, numbers, + − * / ^ and positional calls; return None for any other syntax."""
    names: dict[str, str] = {}

    def substitute_name(token: str) -> str:
        """Replace an R name, which may have dots or be a keyword, by a Python identifier."""
        if not is_name(token):
            return token
        names[key := f"_{len(names)}"] = unquote_name(token)
        return key

    try:
        source = "".join(map(substitute_name, tokenize(text.strip()))).replace("^", "**")
        if len(text) > _MAX_CODE_LENGTH or "#" in source:
            return None
        expression = _convert_python_node(ast.parse(source, mode="eval").body, names)
        list(iter_nodes(expression))  # Raises if the depth or size limit is exceeded.
    except (SyntaxError, ValueError, KeyError, OverflowError, RecursionError, MemoryError):
        return None
    return expression


def _tokenize_with_depths(code: str) -> list[tuple[str, int]]:
    """Return each token, with the number of brackets that are open after it."""
    tokens = tokenize(code)
    depths = accumulate((token in ("(", "[")) - (token in (")", "]")) for token in tokens)
    return list(zip(tokens, depths, strict=True))


def _convert_python_node(node: ast.expr, names: dict[str, str]) -> Expression:
    match node:
        case ast.Name(id=key):
            return {"column": names[key]}
        case ast.Constant(value=int(number) | float(number)):
            return {"numbers": [float(number)]}
        case ast.BinOp():
            function, operands = _OPERATORS[type(node.op)], [node.left, node.right]
        case ast.UnaryOp():
            function, operands = _OPERATORS[type(node.op)], [node.operand]
        case ast.Call(func=ast.Name(id=key), keywords=[]):
            function, operands = names[key].removeprefix("np."), node.args
        case _:
            raise ValueError
    arguments = [_convert_python_node(operand, names) for operand in operands]
    return {"call": function, "arguments": arguments, "names": [""] * len(operands)}
