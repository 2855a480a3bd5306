"""Run the code of the vignettes, and rewrite the output and figure that follow each block.

python vignettes/render.py [PAGE.md ...]

By default it renders the vignettes, and the page on checks, which continues from the README.
"""

import io
import re
import sys
import textwrap
import warnings
from contextlib import chdir, redirect_stdout
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

BLOCK = re.compile(
    r"^```python\n(?P<code>.*?)^```\n"
    r"(?:\n```text\n.*?^```\n)?"
    r"(?P<image>\n!\[[^\]]*\]\((?P<path>[^)]*)\)\n)?",
    re.MULTILINE | re.DOTALL,
)


def show_warning(message, kind, *_):
    for line in f"{kind.__name__}: {message}".splitlines():
        is_code = line.startswith(" ")
        print(line if is_code else textwrap.fill(line, 96))


def rendered(text, names=None):
    """The page with fresh output. Figures are saved under the working directory."""
    names = {} if names is None else names

    def run(block):
        with redirect_stdout(io.StringIO()) as printed, warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = show_warning
            exec(block["code"], names)
        if block["path"]:
            if not plt.get_fignums():
                raise RuntimeError(f"The code before {block['path']} draws nothing.")
            plt.savefig(block["path"], dpi=110)
        plt.close("all")
        output = f"\n```text\n{printed.getvalue()}```\n" if printed.getvalue() else ""
        return f"```python\n{block['code']}```\n{output}{block['image'] or ''}"

    with pd.option_context("display.width", 120, "display.max_columns", 20):
        return BLOCK.sub(run, text)


if __name__ == "__main__":
    plt.switch_backend("agg")
    root = Path(__file__).resolve().parent.parent
    pages = [*root.glob("vignettes/*.md"), root / "docs/checks.md"]
    for page in map(Path.resolve, map(Path, sys.argv[1:] or pages)):
        names = {}
        if page.parent.name == "docs":
            rendered((root / "README.md").read_text("utf-8"), names)
        with chdir(page.parent):
            page.write_text(rendered(page.read_text("utf-8"), names), "utf-8")
