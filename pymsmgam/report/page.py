"""An HTML page that holds all that it shows, and in which all that is passed in stays text."""

import base64
import html
import io
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pymsmgam.errors import PymsmgamError
from pymsmgam.tables._table import STYLE, Table

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #111; background: #fff; max-width: 62em;
  margin: 2em auto; padding: 0 1em; }
h2 { margin-top: 2em; border-bottom: 1px solid #ccc; }
nav a { margin-right: 1em; }
figure { margin: 1.5em 0; break-inside: avoid; } figcaption { font-weight: 600; }
img { max-width: 100%; height: auto; }
li { white-space: pre-line; }
.wide { overflow-x: auto; } .summary table:first-of-type td { white-space: normal; }
.alert { border-left: 4px solid #D55E00; padding: 0.3em 1em; background: #fdf3ec; }
"""
# The browser is told to fetch nothing and to run nothing.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_DOTS = 144  # to the inch; shown at two thirds of that, so sharp on fine screens


@dataclass
class Page:
    title: str
    sections: dict[str, list[str]] = field(default_factory=dict)

    def section(self, heading: str) -> None:
        self.sections[heading] = []

    def markup(self, text: str) -> None:
        """Add HTML that has been escaped already."""
        next(reversed(self.sections.values())).append(text)

    def text(self, text: str, kind: str = "") -> None:
        self.markup(f'<p class="{kind}">{html.escape(text)}</p>')

    def items(self, texts: Iterable[str]) -> None:
        self.markup(f"<ul>{''.join(f'<li>{html.escape(text)}</li>' for text in texts)}</ul>")

    def table(self, what: str, make: Callable[[], Table]) -> Table | None:
        if (table := self._attempt(what, make)) is not None:
            self.markup(f'<div class="wide">{table._repr_html_()}</div>')
        return table

    def figure(self, caption: str, draw: Callable[[], Any]) -> bool:
        """``draw`` gives the axes of a new figure. Whether it could is returned."""
        import matplotlib.pyplot as plt

        before = set(plt.get_fignums())
        try:
            with plt.ioff():
                if (axes := self._attempt(caption, draw)) is None:
                    return False
            figure, image = np.asarray(axes).ravel()[0].figure, io.BytesIO()
            figure.savefig(image, format="png", dpi=_DOTS, metadata={"Software": None})
        finally:
            for number in set(plt.get_fignums()) - before:
                plt.close(number)
        words, content = html.escape(caption), base64.b64encode(image.getvalue()).decode()
        width = round(figure.get_figwidth() * 96)
        self.markup(
            f'<figure><figcaption>{words}</figcaption><img alt="{words}" width="{width}" '
            f'src="data:image/png;base64,{content}"></figure>'
        )
        return True

    def _attempt(self, what: str, make: Callable[[], Any]) -> Any:
        """A part that this model or these data cannot have gives its reason in its place."""
        try:
            return make()
        except PymsmgamError as error:
            self.text(f"{what}: not shown. {error}", "note")
            return None

    def html(self, alert: str) -> str:
        title, shown = html.escape(self.title), {h: x for h, x in self.sections.items() if x}
        links = "".join(f'<a href="#part-{k}">{heading}</a>' for k, heading in enumerate(shown))
        body = "\n".join(
            f'<h2 id="part-{k}">{heading}</h2>\n' + "\n".join(parts)
            for k, (heading, parts) in enumerate(shown.items())
        )
        notice = f'<p class="alert">{html.escape(alert)}</p>' * bool(alert)
        return (
            f'<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
            '<meta name="viewport" content="width=device-width, initial-scale=1">'
            f"<title>{title}</title><style>{STYLE}{_STYLE}</style></head>\n"
            f"<body><h1>{title}</h1><nav>{links}</nav>{notice}\n{body}\n</body></html>\n"
        )
