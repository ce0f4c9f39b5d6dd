"""A grid of text as a table in plain text, Markdown, HTML or LaTeX."""

import html
import re
from typing import NamedTuple

_LATEX = {
    **{character: f"\\{character}" for character in "&%$#_{}"},
    **{character: f"{{{character}}}" for character in "[]*"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
}


class Grid(NamedTuple):
    """Rows of cells. The first column has labels, and the others numbers."""

    header: list[str]
    body: list[list[str]]
    footer: list[list[str]]

    def _rows(self) -> list[list[str]]:
        rows = [self.header, *self.body, *self.footer]
        return [[" ".join(cell.split()) for cell in row] for row in rows]

    def text(self) -> str:
        first, *widths = (max(map(len, column)) for column in zip(*self._rows(), strict=True))
        lines = ["  ".join([a.ljust(first), *map(str.rjust, b, widths)]) for a, *b in self._rows()]
        lines.insert(len(self.body) + 1, "")
        return "\n".join(map(str.rstrip, lines))

    def markdown(self) -> str:
        def escaped(label: str) -> str:
            return re.sub(r"([\\`*_|\[\]<>$~&])", r"\\\1", label)

        header, *rows = self._rows()
        rule = [":--", *["--:"] * (len(header) - 1)]
        cells = [list(map(escaped, header)), rule, *([escaped(a), *b] for a, *b in rows)]
        return "\n".join(f"| {' | '.join(row)} |" for row in cells)

    def html(self) -> str:
        def row(cells: list[str], tag: str) -> str:
            label, *others = map(html.escape, cells)
            numbers = "".join(f'<{tag} style="text-align:right">{c}</{tag}>' for c in others)
            return f'<tr><th style="text-align:left">{label}</th>{numbers}</tr>'

        parts = {"thead": [self.header], "tbody": self.body, "tfoot": self.footer}
        inner = ""
        for name, rows in parts.items():
            tag = "th" if name == "thead" else "td"
            inner += f"<{name}>{''.join(row(each, tag) for each in rows)}</{name}>"
        return f"<table>{inner}</table>"

    def latex(self) -> str:
        def escaped(label: str) -> str:
            return "".join(_LATEX.get(character, character) for character in label)

        header, *rows = self._rows()
        cells = [list(map(escaped, header))]
        cells += [[escaped(a), *(re.sub(r"(?<!e)-", "$-$", c) for c in b)] for a, *b in rows]
        lines = [" & ".join(row) + r" \\" for row in cells]
        for at in (len(lines), len(self.body) + 1, 1, 0):
            lines.insert(at, r"\hline")
        opening = f"\\begin{{tabular}}{{l{'r' * (len(header) - 1)}}}"
        return "\n".join([opening, *lines, r"\end{tabular}"])
