"""`Table`, and its export: HTML and LaTeX by pandas, and Word by python-docx."""

import html
import re
import zlib
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from pymsmgam._files import replacing
from pymsmgam.errors import DataError

STYLE = """
table { border-collapse: collapse; margin: 1em 0 0.4em; border-top: 2px solid; border-bottom: 2px solid; }
caption { text-align: left; font-weight: 600; padding-bottom: 0.4em; }
th, td { padding: 0.2em 0.8em; text-align: right; vertical-align: top; white-space: nowrap; }
thead { border-bottom: 1px solid; }
tbody th, thead th:first-child { text-align: left; } tbody th { font-weight: normal; }
.note { font-size: 0.85em; color: #444; margin-top: 0; }
"""  # noqa: E501
_LATEX = {character: f"\\{character}" for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # At the start of a row, these two would be read as options of the line break before them.
    "[": "{[}",
    "*": "{*}",
    "\u2192": r"$\rightarrow$",
    "\u2212": "$-$",
    "\u2264": r"$\le$",
    "\u2265": r"$\ge$",
    "\u221e": r"$\infty$",
}
_PAGE, _LETTER = 492, 6.5  # in points: the width of the text, and the most for one character
_CONTROL = re.compile(r"[\x00-\x1f\x7f]")


class Table(pd.DataFrame):
    """A DataFrame of formatted text, with a caption and a note.

    In each format, names and labels stay text, whatever characters they hold.

    Attributes
    ----------
    caption, note : str
        Change them as you like before saving.
    """

    _metadata = ["caption", "note"]  # noqa: RUF012
    caption = note = ""

    @property
    def _constructor(self) -> type["Table"]:
        return Table

    def save(self, path: str | PathLike[str]) -> None:
        """Write the table to a file, in the format that its name ends in.

        Parameters
        ----------
        path : str or path
            Ending in ``.html``, ``.tex`` or ``.docx``. LaTeX needs the package booktabs.
        """
        suffix = Path(path).suffix.lower()
        if suffix == ".docx":
            return self.to_word(path)
        if suffix not in (".html", ".htm", ".tex"):
            raise DataError(
                f"A table is saved as .html, .tex or .docx, and {path} is none of those."
            )
        title = html.escape(self.caption)
        head = (
            f'<!doctype html><meta charset="utf-8"><title>{title}</title><style>{STYLE}</style>\n'
        )
        text = self.to_latex() if suffix == ".tex" else head + self._repr_html_()
        with replacing(path) as temporary:
            temporary.write_text(text, "utf-8")

    def to_latex(self, buf: Any = None, **options: Any) -> Any:
        """As pandas' own method, with all text escaped, and with the caption and the note.

        Parameters
        ----------
        buf : str, path or file, optional
            Without it, the text is returned.
        **options
            As in ``DataFrame.to_latex``. A caption that is given here is LaTeX of your own.
        """
        flat, stubs = self._flat()
        options = {
            "index": False,
            "column_format": "l" * stubs + "r" * self.shape[1],
            "caption": _latex(self.caption) or None,
        } | options
        text = flat.map(_latex).rename(columns=_latex).to_latex(**options | {"escape": False})
        text = text.replace("\\begin{table}\n", "\\begin{table}\n\\centering\n", 1)
        if self.note:
            note = f"\\end{{tabular}}\n\n{{\\footnotesize {_latex(self.note)}\\par}}"
            text = text.replace("\\end{tabular}", note)
        if buf is None:
            return text
        if hasattr(buf, "write"):
            buf.write(text)
            return None
        with replacing(buf) as temporary:
            temporary.write_text(text, "utf-8")
        return None

    def to_word(self, path: str | PathLike[str]) -> None:
        """Write a Word document that holds the table.

        Parameters
        ----------
        path : str or path
        """
        import docx  # slow to import, and rarely needed
        from docx.enum.text import WD_ALIGN_PARAGRAPH
        from docx.shared import Pt

        (flat, stubs), document = self._flat(), docx.Document()
        for section in document.sections:
            section.left_margin = section.right_margin = Pt(60)
        document.add_paragraph().add_run(_plain(self.caption)).bold = True
        grid = document.add_table(len(flat) + 1, flat.shape[1], "Table Grid")
        texts = [list(flat.columns), *flat.to_numpy().tolist()]
        # Headings may wrap between words, and the cells below them should not.
        lengths = [
            2 + max([*map(len, head.split()), *map(len, body), 1])
            for head, *body in zip(*texts, strict=True)
        ]
        widths = [Pt(_PAGE * length / max(sum(lengths), _PAGE / _LETTER)) for length in lengths]
        grid.autofit = False
        for strip, width in zip(grid.columns, widths, strict=True):
            strip.width = width
        for place, (row, own) in enumerate(zip(grid.rows, texts, strict=True)):
            for column, (cell, text) in enumerate(zip(row.cells, own, strict=True)):
                paragraph, cell.width = cell.paragraphs[0], widths[column]
                run = paragraph.add_run(text)
                run.bold, run.font.size = place == 0, Pt(9)
                if column >= stubs:
                    paragraph.alignment = WD_ALIGN_PARAGRAPH.RIGHT
        document.add_paragraph().add_run(_plain(self.note)).font.size = Pt(8)
        with replacing(path) as temporary:
            document.save(str(temporary))

    def _flat(self) -> tuple[pd.DataFrame, int]:
        """As plain text, with the labels of the rows as its first columns; and their number."""
        labels = self.index.set_names(range(self.index.nlevels)).to_frame(index=False)
        labels.columns = [name or "" for name in self.index.names]
        for depth in reversed(range(labels.shape[1] - 1)):  # a group is named on its first row
            outer = labels.iloc[:, : depth + 1]
            repeated = (outer == outer.shift()).all(axis=1)
            labels.isetitem(depth, labels.iloc[:, depth].astype(object).mask(repeated, ""))
        flat = pd.concat([labels, pd.DataFrame(self).reset_index(drop=True)], axis=1)
        return flat.map(_plain).rename(columns=_plain), labels.shape[1]

    def _repr_html_(self) -> str:
        flat, stubs = self._flat()
        names = list(flat.columns)
        left = [{"selector": f".col{k}", "props": "text-align: left"} for k in range(stubs)]
        styled = (
            flat.set_axis(range(len(names)), axis=1)
            .style.hide()
            .format(escape="html")
            .format_index(lambda place: html.escape(names[place]), axis=1)
            .set_table_styles(left)
            .set_caption(html.escape(self.caption))
            # The class keeps notebooks from typesetting text between dollar signs.
            .set_table_attributes('class="tex2jax_ignore mathjax_ignore"')
            .set_uuid(f"{zlib.crc32(flat.to_csv().encode()):x}")
        )
        return styled.to_html() + f'<p class="note">{html.escape(self.note)}</p>' * bool(self.note)


def captioned(frame: pd.DataFrame, caption: str, note: str = "") -> Table:
    table = Table(frame)
    table.caption, table.note = caption, note
    return table


def _plain(text: object) -> str:
    return _CONTROL.sub(" ", str(text))


def _latex(text: object) -> str:
    return "".join(_LATEX.get(character, character) for character in _plain(text))
