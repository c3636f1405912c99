"""Typeset mathematics, held as a tree that can be written as LaTeX or as MathML.

Users' text enters only as the leaves of such a tree, and each writer escapes those.
"""

import enum
import html
import unicodedata
from collections.abc import Iterable
from typing import NamedTuple

_SMALL = (
    *("alpha", "beta", "gamma", "delta", "epsilon", "zeta", "eta", "theta", "iota", "kappa"),
    *("lambda", "mu", "nu", "xi", "omicron", "pi", "rho", "varsigma", "sigma", "tau", "upsilon"),
    *("phi", "chi", "psi", "omega"),
)
# The letters that do not look like Latin ones, by their names in LaTeX.
GREEK = {name: chr(ord("α") + n) for n, name in enumerate(_SMALL) if name != "omicron"}
GREEK |= {_SMALL[ord(letter) - ord("Α")].title(): letter for letter in "ΓΔΘΛΞΠΣΥΦΨΩ"}
_COMMANDS = {letter: rf"\{name}" for name, letter in GREEK.items()} | {
    "ε": r"\varepsilon",
    "φ": r"\varphi",
    "−": "-",
    "≤": r"\leq",
    "≥": r"\geq",
    "≠": r"\neq",
    "·": r"\cdot",
    "×": r"\times",
    "∞": r"\infty",
    "∂": r"\partial",
    "∑": r"\sum",
    "∫": r"\int",
    "ℋ": r"\mathcal{H}",
    "ℛ": r"\mathcal{R}",
    "𝟏": r"\mathbf{1}",
    "∗": "*",
    "∈": r"\in",
    "′": r"\prime",
    "{": r"\{",
    "}": r"\}",
    "⌊": r"\lfloor",
    "⌋": r"\rfloor",
}
_ESCAPES = {c: rf"\{c}" for c in "#$%&_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # After a line break or an item, these would begin an option.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
}
_WIDEST_UNBROKEN = 65


class Kind(enum.Enum):
    """What a piece of mathematics is, with its text or its parts."""

    NAME = enum.auto()  # in italics
    UPRIGHT = enum.auto()  # a name that is a word, or a function's
    NUMBER = enum.auto()
    OPERATOR = enum.auto()
    WORDS = enum.auto()
    SPACE = enum.auto()  # thin, or wide if it has any text
    ROW = enum.auto()
    FRACTION = enum.auto()  # numerator, denominator
    ROOT = enum.auto()
    SCRIPTS = enum.auto()  # base, subscript, superscript
    UNDER = enum.auto()  # operator, index
    BRACKETS = enum.auto()  # the text has the two brackets
    CASES = enum.auto()  # value, condition, value, condition


class Math(NamedTuple):
    kind: Kind
    text: str = ""
    parts: tuple["Math", ...] = ()

    @property
    def width(self) -> float:
        """About how many characters wide it is."""
        widths = [part.width for part in self.parts]
        if self.kind in (Kind.FRACTION, Kind.UNDER):
            return max(widths) + 1
        if self.kind == Kind.SCRIPTS:
            return widths[0] + 0.7 * max(widths[1:])
        if self.kind == Kind.CASES:
            return max(widths[::2]) + max(widths[1::2]) + 4
        own = {Kind.OPERATOR: 2, Kind.SPACE: 0.4}.get(self.kind, len(self.text))
        return own + sum(widths)

    @property
    def is_tall(self) -> bool:
        is_stacked = self.kind in (Kind.FRACTION, Kind.UNDER, Kind.CASES) or self.text == "∫"
        return is_stacked or any(part.is_tall for part in self.parts)


NOTHING = Math(Kind.ROW)
THIN = Math(Kind.SPACE)
WIDE = Math(Kind.SPACE, " ")


def name(text: str) -> Math:
    return Math(Kind.NAME, text)


def upright(text: str) -> Math:
    return Math(Kind.UPRIGHT, text)


def operator(text: str) -> Math:
    return Math(Kind.OPERATOR, text)


def words(text: str) -> Math:
    return Math(Kind.WORDS, text)


def digits(text: str) -> Math:
    return Math(Kind.NUMBER, text)


def row(*parts: Math) -> Math:
    """Rows within a row are merged, since a browser takes a sign that begins one for a prefix."""
    flat = tuple(x for part in parts for x in (part.parts if part.kind == Kind.ROW else [part]))
    return flat[0] if len(flat) == 1 else Math(Kind.ROW, parts=flat)


def joined(parts: Iterable[Math], separator: Math) -> Math:
    return row(*[each for part in parts for each in (separator, part)][1:])


def fraction(numerator: Math, denominator: Math) -> Math:
    return Math(Kind.FRACTION, parts=(numerator, denominator))


def bracketed(content: Math, brackets: str = "()") -> Math:
    return Math(Kind.BRACKETS, brackets, (content,))


def scripted(base: Math, below: Math = NOTHING, above: Math = NOTHING) -> Math:
    """A base with scripts. A further subscript joins the first, after a comma."""
    if base.kind == Kind.SCRIPTS:
        inner, old_below, old_above = base.parts
        if NOTHING in (above, old_above):
            subscripts = [each for each in (old_below, below) if each != NOTHING]
            below = joined(subscripts, operator(",")) if subscripts else NOTHING
            return scripted(inner, below, old_above if above == NOTHING else above)
        base = bracketed(base)
    return base if below == above == NOTHING else Math(Kind.SCRIPTS, parts=(base, below, above))


def number(value: float, significant: int = 15) -> Math:
    if value < 0:
        return row(operator("−"), number(-value, significant))
    if value == float("inf"):
        return name("∞")
    mantissa, _, exponent = f"{value:.{significant}g}".partition("e")
    if not exponent:
        return digits(mantissa)
    power = scripted(digits("10"), above=number(int(exponent)))
    return power if mantissa == "1" else row(digits(mantissa), operator("×"), power)


def printable(text: str) -> str:
    """Text on one line, without control characters."""
    composed = unicodedata.normalize("NFC", text)
    return " ".join("".join(c if c.isprintable() else " " for c in composed).split())


def latex_text(text: str) -> str:
    """Text that LaTeX prints as it stands."""
    return "".join(_latex_character(c) if c.isprintable() else " " for c in text)


def _latex_character(character: str) -> str:
    if not character.isascii() and character in _COMMANDS:
        return rf"\ensuremath{{{_COMMANDS[character]}}}"
    return _ESCAPES.get(character, character)


def as_latex(math: Math, *, breakable: bool = False) -> str:
    """LaTeX for math mode. If it is `breakable`, TeX may end a line inside its brackets."""
    if breakable and math.width > _WIDEST_UNBROKEN:
        math = _unstacked(math)
    kind = math.kind
    text = math.text
    parts = [as_latex(part, breakable=breakable) for part in math.parts]
    if kind in (Kind.NAME, Kind.UPRIGHT):
        return _latex_name(text, is_italic=kind == Kind.NAME)
    if kind in (Kind.NUMBER, Kind.OPERATOR):
        return _COMMANDS.get(text, text)
    if kind == Kind.WORDS:
        return rf"\text{{{latex_text(text)}}}"
    if kind == Kind.SPACE:
        return r"\quad" if text else r"\,"
    if kind == Kind.FRACTION:
        return rf"\frac{{{parts[0]}}}{{{parts[1]}}}"
    if kind == Kind.ROOT:
        return rf"\sqrt{{{parts[0]}}}"
    if kind in (Kind.SCRIPTS, Kind.UNDER):
        scripts = (f"{sign}{{{x}}}" for sign, x in zip("_^", parts[1:], strict=False) if x)
        return parts[0] + "".join(scripts)
    if kind == Kind.BRACKETS:
        sizes = (r"\Bigl", r"\Bigr") if breakable else (r"\left", r"\right")
        left, right = sizes if math.is_tall else ("", "")
        opening, closing = (_COMMANDS.get(each, each) for each in text)
        gap = " " * opening[-1].isalpha()
        return f"{left}{opening}{gap}{parts[0]}{right}{closing}"
    if kind == Kind.CASES:
        lines = (f"{x} & {when}" for x, when in zip(parts[::2], parts[1::2], strict=True))
        return r"\begin{cases} " + r" \\ ".join(lines) + r" \end{cases}"
    return " ".join(parts)


def _unstacked(math: Math) -> Math:
    """A fraction or a root in a form within which a line can break."""
    if math.kind == Kind.FRACTION:
        return joined(map(bracketed, math.parts), operator("/"))
    if math.kind == Kind.ROOT:
        return scripted(bracketed(math.parts[0]), above=digits("1/2"))
    return math


def _latex_name(text: str, is_italic: bool) -> str:
    if text in _COMMANDS:
        return _COMMANDS[text]
    if not (text.isascii() and text.replace("_", "").isalnum()):
        return rf"\text{{{latex_text(text)}}}"
    if is_italic and len(text) == 1 and text != "_":
        return text
    escaped = text.replace("_", r"\_")
    return rf"\mathit{{{escaped}}}" if is_italic else rf"\mathrm{{{escaped}}}"


def as_mathml(math: Math, *, display: bool = False) -> str:
    """A `math` element. With `display`, fractions and sums are of full size."""
    style = ' displaystyle="true"' if display else ""
    return f"<math{style}>{_mathml(math)}</math>"


def _mathml(math: Math) -> str:
    kind = math.kind
    text = html.escape(math.text)
    parts = list(map(_mathml, math.parts))
    content = "".join(parts)
    # A browser spaces a minus sign that follows a relation as if it subtracted.
    content = content.replace("</mo><mo>−</mo>", '</mo><mo form="prefix">−</mo>')
    if kind == Kind.NAME and len(math.text) > 1:
        return f'<mi style="font-style:italic">{text}</mi>'
    if kind == Kind.NAME and not ("Α" <= text <= "Ω" or text in "∞∂"):
        return f"<mi>{text}</mi>"
    if kind in (Kind.NAME, Kind.UPRIGHT):
        return f'<mi mathvariant="normal">{text}</mi>'
    if kind == Kind.SPACE:
        return f'<mspace width="{1 if text else 0.17}em"></mspace>'
    if kind == Kind.WORDS:
        return f"<mtext>{text.replace(' ', '&#160;')}</mtext>"
    if kind == Kind.SCRIPTS:
        used = [part != NOTHING for part in math.parts]
        tag = "m" + "sub" * used[1] + "sup" * used[2]
        content = "".join(part for part, is_used in zip(parts, used, strict=True) if is_used)
        return f"<{tag}>{content}</{tag}>"
    if kind == Kind.BRACKETS:
        stretchy = "true" if math.is_tall else "false"
        left, right = (f'<mo stretchy="{stretchy}">{each}</mo>' for each in math.text)
        return f"<mrow>{left}{content}{right}</mrow>"
    if kind == Kind.CASES:
        cells = [f'<mtd style="text-align:left;text-align:-webkit-left">{x}</mtd>' for x in parts]
        rows = (f"<mtr>{a}{b}</mtr>" for a, b in zip(cells[::2], cells[1::2], strict=True))
        return f"<mrow><mo>{{</mo><mtable>{''.join(rows)}</mtable></mrow>"
    tag = _TAGS[kind]
    return f"<{tag}>{text}{content}</{tag}>"


_TAGS = {
    Kind.NUMBER: "mn",
    Kind.OPERATOR: "mo",
    Kind.ROW: "mrow",
    Kind.FRACTION: "mfrac",
    Kind.ROOT: "msqrt",
    Kind.UNDER: "munder",
}
