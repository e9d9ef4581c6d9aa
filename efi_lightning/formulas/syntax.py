"""Text to a syntax tree. The tree is only ever walked by this package; nothing is compiled or executed."""

import ast
import copy
import re
import unicodedata
import warnings
from collections.abc import Callable, Iterable, Iterator

from efi_lightning.core.errors import InputError
from efi_lightning.core.suggest import quoted
from efi_lightning.tables.limits import MAX_DEPTH, MAX_TEXT
from efi_lightning.tables.options import clean_name

NAME = r"[^\W\d][\w.]*"
TOKEN = re.compile(
    r"""(?P<space>\s+)|`(?P<ticked>[^`]+)`|(?P<string>"[^"]*"|'[^']*')"""
    rf"|(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|(?P<name>{NAME})"
    r"|(?P<symbol>\*\*|[<>=!]=|%in%|%%|&&|\|\||.)",
    re.DOTALL,
)
SYNONYMS = {"−": "-", "×": "*", "^": "**", "≤": "<=", "≥": ">=", "≠": "!=", "%%": "%", "%in%": "in"}
SYNONYMS |= {"&": "and", "&&": "and", "|": "or", "||": "or", "!": "not", "~": "not"}
RELATIONS = ("<", ">", "<=", ">=", "==", "!=")
_SYMBOLS = {"+", "-", "*", "/", "%", "**", "(", ")", "[", "]", ",", "=", "and", "or", "not", "in", *RELATIONS}

# Given the text and a position, finds a known name that starts there, and where it ends.
NameFinder = Callable[[str, int], tuple[str, int] | None]


def checked_text(text: object, what: str) -> str:
    """Refuse anything but text of a sane length."""
    if not isinstance(text, str) or not text.strip():
        raise InputError(f"The {what} must be text that is not empty, but it is {quoted(text)}.")
    if len(text) > MAX_TEXT:
        raise InputError(f"The {what} is longer than the limit of {MAX_TEXT:,} characters.")
    return unicodedata.normalize("NFC", text).strip()


def parse(text: str, find_name: NameFinder | None = None) -> ast.expr:
    """Parse arithmetic. `^` is a power, and a name may be a Python keyword, hold dots, or stand in backticks.

    `&`, `|` and `!` are `and`, `or` and `not`, so they bind as in R, and NumPy's brackets do no harm.
    """
    # Python's parser sees only placeholders, numbers and the symbols above.
    originals: dict[str, ast.Name | ast.Constant] = {}
    pieces: list[str] = []
    position = 0
    while position < len(text):
        token = TOKEN.match(text, position)
        assert token is not None
        found = find_name(text, position) if find_name else None
        position = found[1] if found else token.end()
        piece = SYNONYMS.get(token[0], token[0])
        if found or (token.lastgroup in ("name", "ticked", "string") and not _is_logic(token, pieces)):
            piece = f"_{len(originals)}"
            if token["string"] and not found:
                originals[piece] = ast.Constant(token[0][1:-1])
            else:
                originals[piece] = ast.Name(found[0] if found else token["ticked"] or token[0], ast.Load())
        elif token["number"]:
            piece = str(int(piece)) if piece.isdecimal() and len(piece) < 16 else repr(float(piece))
            if piece == "inf":
                raise InputError(f"The number {quoted(token[0])} is too large.")
        elif token["space"]:
            continue
        elif piece not in _SYMBOLS:
            raise InputError(
                f"Cannot read {quoted(text)}: {quoted(piece)} is not arithmetic. If it is part of a name, "
                "check the name and put it in backticks."
            )
        pieces.append(piece)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            tree = ast.parse(" ".join(pieces), mode="eval").body
    except (RecursionError, MemoryError):
        raise _too_deep() from None
    except SyntaxError as error:
        if "too many nested" in str(error):
            raise _too_deep() from None
        raise InputError(
            f"Cannot read {quoted(text)}: check its brackets and operators. Write products with *, and put "
            "backticks around a name with spaces or signs."
        ) from None
    level = [tree]
    for _ in range(MAX_DEPTH):
        level = [child for node in level for child in children(node)]
    if level:
        raise _too_deep()
    return _Restore(originals).visit(tree)


def _is_logic(token: re.Match[str], before: list[str]) -> bool:
    """Whether a word is an operator. Elsewhere a column may have that name."""
    if token[0] == "not":
        return re.match(r"""\s*[\w(`'"]""", token.string[token.end() :]) is not None
    after_value = bool(before) and (before[-1] not in _SYMBOLS or before[-1] in (")", "]"))
    return (token[0] in ("and", "or", "in") and after_value) or [*before[-1:], token[0]] == ["not", "in"]


def parse_factor(text: str) -> ast.expr:
    """Parse arithmetic on a table's columns."""
    text = text.strip()
    if text.startswith("{") and text.endswith("}"):
        text = text[1:-1]
    return _Columns().visit(parse(text))


class _Columns(ast.NodeTransformer):
    """Cleans names as a table's names are cleaned, and reads statsmodels' Q("body mass") as `body mass`."""

    def visit_Name(self, node: ast.Name) -> ast.AST:
        return ast.Name(clean_name(node.id), ast.Load())

    def visit_Call(self, node: ast.Call) -> ast.AST:
        match node:
            case ast.Call(ast.Name("Q"), [ast.Constant(str(name))], []):
                return ast.Name(clean_name(name), ast.Load())
        return self.generic_visit(node)


def nested(text: str) -> Iterator[tuple[re.Match[str], int]]:
    """Each token with the number of brackets around it."""
    depth = 0
    for token in TOKEN.finditer(text):
        depth -= token[0] in (")", "]", "}")
        if depth < 0:
            break
        if token["symbol"] in ("`", "'", '"'):
            raise InputError(f"The formula has a {token[0]} that is not closed: {quoted(text.strip())}.")
        yield token, depth
        depth += token[0] in ("(", "[", "{")
        if depth > MAX_DEPTH:
            raise InputError(f"The formula nests brackets deeper than the limit of {MAX_DEPTH}.")
    if depth:
        raise InputError(f"The brackets in {quoted(text.strip())} do not match.")


def split(text: str, symbol: str) -> list[str]:
    """Cut text at a symbol, outside any brackets or quotes."""
    cuts = [token.span() for token, depth in nested(text) if token[0] == symbol and depth == 0]
    starts, ends = [0, *(end for _, end in cuts)], [*(start for start, _ in cuts), len(text)]
    return [text[start:end] for start, end in zip(starts, ends, strict=True)]


def _too_deep() -> InputError:
    return InputError(f"The expression nests or chains operations deeper than the limit of {MAX_DEPTH}.")


class _Restore(ast.NodeTransformer):
    def __init__(self, originals: dict[str, ast.Name | ast.Constant]) -> None:
        self.originals = originals

    def visit_Name(self, node: ast.Name) -> ast.expr:
        return self.originals[node.id]

    def visit_Call(self, node: ast.Call) -> ast.AST:
        """A lag is a column that is added to the table, so to everything else it is a name."""
        match self.generic_visit(node):
            case ast.Call(ast.Name("lag"), [inner]):
                return ast.Name(lag_name(inner, 1), ast.Load())
            case ast.Call(ast.Name("lag"), [inner, ast.Constant(int(steps))]):
                return ast.Name(lag_name(inner, steps), ast.Load())
        return node

    def visit_keyword(self, node: ast.keyword) -> ast.keyword:
        name = self.originals.get(node.arg or "")
        return ast.keyword(name.id if isinstance(name, ast.Name) else "?", self.visit(node.value))


def children(node: ast.AST) -> Iterator[ast.expr]:
    """The operands and arguments of a node, in the order in which they are written."""
    called = node.func if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else None
    for child in ast.iter_child_nodes(node):
        if isinstance(child, ast.keyword):
            yield child.value
        elif isinstance(child, ast.expr) and child is not called:
            yield child


def names_in(node: ast.expr) -> list[str]:
    """The names that stand for values, in order of first appearance."""
    if isinstance(node, ast.Name):
        return [node.id]
    return unique(name for child in children(node) for name in names_in(child))


def unique(names: Iterable[str]) -> list[str]:
    """Names without repeats, in order."""
    return list(dict.fromkeys(names))


def replaced(tree: ast.expr, old: ast.expr, new: ast.expr) -> ast.expr:
    """A copy of a tree with another node in the place of `old`."""
    return copy.deepcopy(tree, {id(old): new})


def lag_name(inner: ast.expr, steps: int) -> str:
    return f"lag({show(inner)})" if steps == 1 else f"lag({show(inner)}, {steps})"


def is_lag(name: str) -> bool:
    """Whether a name is one that `lag_name` gives."""
    try:
        return name.startswith("lag(") and getattr(parse(name), "id", None) == name
    except InputError:
        return False


def typed(name: str) -> str:
    """A name as it must be typed in a formula."""
    return name if re.fullmatch(NAME, name) or is_lag(name) else f"`{name}`"


def show(node: ast.expr) -> str:
    """Write a tree as formulaic writes a term, such as `I(x ** 2)`."""
    names = [(part, part.id) for part in ast.walk(node) if isinstance(part, ast.Name)]
    for part, name in names:
        part.id = typed(name)
    try:
        return ast.unparse(node)
    finally:
        for part, name in names:
            part.id = name
