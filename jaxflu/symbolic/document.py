"""Sections of text, equations and tables, and how they are written as HTML and as LaTeX."""

import html
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple, TypeAlias

from . import markup
from .markup import Math, as_latex, as_mathml, latex_text, printable

# Plain text, or typeset mathematics.
Span: TypeAlias = str | Math

# About how many characters of mathematics fit on a line of the LaTeX file.
_LINE = 76
_COLUMNS = (0.2, 0.33, 0.38)
_PREAMBLE = r"""\documentclass{article}
\usepackage{iftex}
\ifPDFTeX
  \usepackage[T1]{fontenc}
  \IfFileExists{lmodern.sty}{\usepackage{lmodern}}{}
\fi
\usepackage{amsmath,array,longtable}
\usepackage[margin=25mm]{geometry}
\allowdisplaybreaks
\setlength{\jot}{6pt}
\setlength{\parindent}{0pt}
\setlength{\parskip}{1ex}
"""


class Paragraph(NamedTuple):
    spans: Sequence[Span]


class Equation(NamedTuple):
    """`left`, and then pieces between which a line may break. The first has the relation."""

    left: Math
    pieces: Sequence[Math]

    @property
    def whole(self) -> Math:
        return markup.row(self.left, *self.pieces)


class Equations(NamedTuple):
    lines: Sequence[Equation]


class Table(NamedTuple):
    """Three columns: a symbol, its value and its meaning."""

    headings: Sequence[str]
    rows: Sequence[Sequence[Span]]


Block: TypeAlias = Paragraph | Equations | Table


class Section(NamedTuple):
    title: str
    blocks: Sequence[Block]


def as_html(sections: Iterable[Section], level: int = 3) -> str:
    """HTML with MathML, which browsers typeset by themselves. All text is escaped."""
    parts = []
    for title, blocks in sections:
        parts.append(f"<h{level}>{html.escape(printable(title))}</h{level}>")
        parts += map(_html_block, blocks)
    return "\n".join(parts)


def _html_span(span: Span) -> str:
    return html.escape(span) if isinstance(span, str) else as_mathml(span)


def _html_block(block: Block) -> str:
    if isinstance(block, Paragraph):
        return f"<p>{''.join(map(_html_span, block.spans))}</p>"
    if isinstance(block, Equations):
        return "\n".join(map(_html_equation, block.lines))
    head = "".join(f"<th>{html.escape(heading)}</th>" for heading in block.headings)
    rows = ("".join(f"<td>{_html_span(cell)}</td>" for cell in row) for row in block.rows)
    body = "\n".join(f"<tr>{row}</tr>" for row in rows)
    return f'<table class="symbols"><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>'


def _html_equation(equation: Equation) -> str:
    # Browsers do not break MathML, so each piece is an element of its own. The empty text keeps
    # the sign that begins it a binary one.
    first, *rest = equation.pieces
    pieces = [markup.row(equation.left, first), *(markup.row(markup.words(""), x) for x in rest)]
    style = "overflow-x:auto;overflow-y:hidden;padding:.4em 0 .4em 2em;text-indent:-2em"
    spans = (
        f'<span style="display:inline-block;text-indent:0;margin:.15em 0">'
        f"{as_mathml(piece, display=True)}</span>"
        for piece in pieces
    )
    return f'<div class="equation" style="{style}">{"".join(spans)}</div>'


def as_latex_file(title: str, sections: Iterable[Section]) -> str:
    """A whole document, for pdfLaTeX, XeLaTeX or LuaLaTeX."""
    lines = (
        [rf"\begin{{center}}\Large {latex_text(printable(title))}\end{{center}}"] if title else []
    )
    for section in sections:
        lines.append(rf"\section*{{{latex_text(printable(section.title))}}}")
        lines += map(_latex_block, section.blocks)
    body = "\n\n".join(lines)
    declarations = "".join(_missing_characters(body))
    return f"{_PREAMBLE}{declarations}\\begin{{document}}\n\n{body}\n\n\\end{{document}}\n"


def as_notebook_latex(sections: Iterable[Section]) -> str:
    """The equations alone, as one formula."""
    blocks = (block for section in sections for block in section.blocks)
    equations = [line for block in blocks if isinstance(block, Equations) for line in block.lines]
    lines = " \\\\\n".join(map(_aligned, equations))
    return f"$$\\begin{{aligned}}\n{lines}\n\\end{{aligned}}$$"


def _missing_characters(text: str) -> Iterator[str]:
    """pdfLaTeX stops at a character that it does not know, so it is told to print its number."""
    characters = sorted({c for c in text if not c.isascii()})
    yield "\\ifPDFTeX\n" if characters else ""
    for character in characters:
        code = f"{ord(character):04X}"
        yield (
            rf"  \ifcsname u8:\detokenize{{{character}}}\endcsname\else"
            rf"\DeclareUnicodeCharacter{{{code}}}{{[U+{code}]}}\fi" + "\n"
        )
    yield "\\fi\n" if characters else ""


def _latex_span(span: Span) -> str:
    return latex_text(span) if isinstance(span, str) else f"${as_latex(span)}$" * bool(span.width)


def _latex_block(block: Block) -> str:
    if isinstance(block, Paragraph):
        return "".join(map(_latex_span, block.spans))
    if isinstance(block, Equations):
        return _latex_equations(block.lines)
    # With fixed widths, one run of LaTeX is enough to line the columns up.
    columns = "".join(rf">{{\raggedright\arraybackslash}}p{{{x}\linewidth}}" for x in _COLUMNS)
    rows = [" & ".join(map(_latex_span, row)) + r" \\" for row in (block.headings, *block.rows)]
    head = rf"\begin{{longtable}}{{{columns}}}"
    return "\n".join(
        [head, r"\hline", rows[0], r"\hline\endhead", *rows[1:], r"\hline", r"\end{longtable}"]
    )


def _latex_equations(equations: Sequence[Equation]) -> str:
    left = max(each.left.width for each in equations)
    if all(left + piece.width <= _LINE for each in equations for piece in each.pieces):
        lines = " \\\\\n".join(_aligned(each, _LINE - left) for each in equations)
        return f"\\begin{{align*}}\n{lines}\n\\end{{align*}}"
    if len(equations) > 1:
        return "\n".join(_latex_equations([each]) for each in equations)
    # One term is longer than a line, so TeX has to find the breaks within it.
    formula = as_latex(equations[0].whole, breakable=True)
    return f"\\begin{{flushleft}}\\hangindent=2em\n$\\displaystyle {formula}$\n\\end{{flushleft}}"


def _aligned(equation: Equation, room: float = _LINE) -> str:
    text = f"{as_latex(equation.left)} &"
    used = 0.0
    for piece in equation.pieces:
        if used and used + piece.width > room:
            text += " \\\\\n  &\\quad"
            used = 2
        text += f" {as_latex(piece)}"
        used += piece.width
    return text
