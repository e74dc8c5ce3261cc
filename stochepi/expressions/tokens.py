"""An expression's text as a stack of words and signs."""

import re
from typing import NoReturn

from stochepi import checks, limits
from stochepi.errors import ModelError

Source = float | str  # an expression as its author gives it

_QUOTED = r"'(?:[^']|'')*+'" + r'|"[^"]*+"'  # a label or a date
_DATE = r"[0-9]{4}-[01][0-9]-[0-3][0-9](?![\w.])"  # without quotes
_NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_OTHERS = rf"{_NUMBER}|[^\W\d]\w*|`[^`]+`|{_QUOTED}|\*\*|[<>=!]=|->|\S"
_TOKEN, _TOKEN_OR_DATE = re.compile(_OTHERS), re.compile(f"{_DATE}|{_OTHERS}")
_TYPOGRAPHY = str.maketrans({"−": "-", "–": "-", "×": "*", "·": "*", "≤": "<=", "≥": ">=", "→": "->"})
_STRETCH = re.compile(rf"({_QUOTED})|`[^`]+`|[^'\"`]+")  # of text in quotes, which is kept as it is, or outside them
_ADVICE = {
    "=": "Compare with == or <=.",
    ",": "Write decimals with a point.",
    "%": "Write 5 % as 0.05, and a remainder as mod(a, b).",
    "and": "Multiply conditions: (a < b)*(c < d).",
    "or": "Use max(a < b, c < d).",
    "for": "It belongs in a sum, as in sum(I[b] for b).",
}


class Tokens:
    """What is left to read of a text. After its end comes ""."""

    def __init__(self, text: str, place: str, dates: bool = False) -> None:
        """With `dates`, 2021-10-11 is one token, and no subtraction."""
        self.place = place
        if len(text) > limits.EXPRESSION_CHARACTERS:
            self.fail(f"over {limits.EXPRESSION_CHARACTERS:,} characters. Split it into observables.")
        plain = _STRETCH.sub(lambda stretch: stretch[1] or stretch[0].translate(_TYPOGRAPHY), text)
        self.stack = (_TOKEN_OR_DATE if dates else _TOKEN).findall(plain)[::-1]

    @property
    def next(self) -> str:
        """The token that `take` would give."""
        return self.stack[-1] if self.stack else ""

    def take(self) -> str:
        """Moves past the next token, and returns it."""
        return self.stack.pop() if self.stack else ""

    def skip(self, token: str) -> bool:
        """Moves past the next token if it is this one."""
        return self.next == token and bool(self.take())

    def expect(self, token: str) -> None:
        """Moves past the next token, which must be this one."""
        found = self.take()
        if found == token:
            return
        if not found:
            self.fail(f"ends where {token!r} is needed.")
        self.fail(f"unexpected {checks.shorten(found)!r}. {_ADVICE.get(found, 'Join terms with + - * / or **.')}")

    def index_names(self) -> set[str]:
        """The words to come that stand in square brackets or after `for`."""
        names, inside, previous = set(), False, ""
        for token in reversed(self.stack):
            inside = token == "[" or (inside and token != "]")
            if (inside or previous == "for") and is_word(token):
                names.add(token)
            previous = token
        return names

    def has_route(self) -> bool:
        """Whether an arrow comes before the next round bracket."""
        return next((token for token in reversed(self.stack) if token in ("->", "(", ")")), "") == "->"

    def fail(self, reason: str) -> NoReturn:
        """Refuses the text."""
        raise ModelError(f"{self.place}: {reason}")


def is_word(token: str) -> bool:
    """Whether a token could be a name."""
    return token[:1].isalpha() or token[:1] == "_"


def unquoted(token: str) -> str | None:
    """The text between a token's quotes, or None if it has none."""
    if len(token) < 2 or token[0] not in "'\"":
        return None
    return token[1:-1].replace("''", "'") if token[0] == "'" else token[1:-1]


def compared_sides(text: str) -> list[str]:
    """The stretches of a text between its comparisons, but for those in brackets."""
    sides, depth, start = [], 0, 0
    for token in _TOKEN.finditer(text):
        depth += (token[0] in ("(", "[")) - (token[0] in (")", "]"))
        if not depth and token[0] in ("<", "<=", "≤", ">", ">=", "≥", "==", "!="):
            sides.append(text[start : token.start()].strip())
            start = token.end()
    return [*sides, text[start:].strip()]


def mentioned(source: Source) -> set[str]:
    """The names in an expression, without their backticks, for ordering definitions before they are parsed."""
    if not isinstance(source, str):
        return set()
    words, inside, previous = set(), False, ""
    for token in _TOKEN.findall(source[: limits.EXPRESSION_CHARACTERS]):
        inside = token == "[" or (inside and token != "]")
        if not inside and previous != "for":
            words.add(token.strip("`"))
        previous = token
    return words
