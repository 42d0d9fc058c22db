"""Run the manual's code, and put its output and figures into the pages.

    python docs/refresh.py [PAGE ...]

A block of Python is followed by a block of text with what it prints. A figure that it saves goes
to docs/figures, and carries a description of what it shows, by which a stale one is found.
"""

import contextlib
import io
import os
import re
import shutil
import sys
import tempfile
import warnings
from pathlib import Path
from unittest import mock

import matplotlib
import numpy as np
import pandas as pd
from matplotlib import pyplot
from matplotlib.figure import Figure
from PIL import Image

from didbayes.support.manual import support_tables

DOCS = Path(__file__).resolve().parent
PAGES = [DOCS.parent / "README.md", *sorted(DOCS.glob("*.md"))]
BLOCK = re.compile(r"(```python\n(.*?)```\n)(?:\n```text\n.*?```\n)?", re.DOTALL)
SUPPORT_MARKER = "<!-- The rest is written by refresh.py, from didbayes/support. -->"
NUMBER = re.compile(r"-?\d[\d,]*(?:\.(\d+))?(?:e[-+]\d+)?(?<!,)")


def describe(figure):
    """Its words and the extent of its data, which no version of matplotlib changes."""
    parts = []
    for ax in figure.axes:
        legend = ax.get_legend()
        words = [ax.get_title("left"), ax.get_title(), ax.get_xlabel(), ax.get_ylabel()]
        words += [text.get_text() for text in legend.get_texts()] if legend else []
        arrays = [line.get_xydata() for line in ax.lines]
        arrays += [image.get_array().astype(float).filled(np.nan) for image in ax.images]
        arrays += [
            np.vstack([p.vertices for p in c.get_paths()]) for c in ax.collections if c.get_paths()
        ]
        arrays += [
            [patch.get_height() for patch in bars]
            for bars in ax.containers
            if hasattr(bars, "patches")
        ]
        known = (own[np.isfinite(own)] for own in (np.asarray(a, float).T[-1] for a in arrays))
        parts += [*words, *(f"{v.min():.3g} {v.mean():.3g} {v.max():.3g}" for v in known if v.size)]
    return " | ".join(filter(None, parts))


def execute(page, folder):
    """The page with the output that its code gives now. Figures are saved in `folder`."""
    namespace, save, previous = {}, Figure.savefig, Path.cwd()

    def described(figure, name, **options):
        save(figure, name, metadata={"Description": describe(figure)}, **options)

    def with_output(match):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(match[2], namespace)
        text = "\n".join(line.rstrip() for line in printed.getvalue().strip("\n").splitlines())
        return match[1] + (f"\n```text\n{text}\n```\n" if text else "")

    matplotlib.use("Agg")
    tables = pd.option_context("display.width", 100, "display.max_columns", 20)
    with warnings.catch_warnings(), tables, mock.patch.object(Figure, "savefig", described):
        warnings.simplefilter("ignore")  # A summary repeats them.
        os.chdir(folder)
        try:
            text = BLOCK.sub(with_output, page.read_text(encoding="utf-8"))
            before, marker, _ = text.partition(SUPPORT_MARKER)
            return f"{before}{marker}\n\n{support_tables()}\n" if marker else text
        finally:
            os.chdir(previous)
            pyplot.close("all")


def description_of(path):
    with Image.open(path) as image:
        return image.info.get("Description", "")


def first_difference(old, new):
    """Beyond spacing, and one unit in a last decimal or a thousandth of a number; or None."""

    def alike(left, right):
        first, second = NUMBER.fullmatch(left), NUMBER.fullmatch(right)
        if left == right or not (first and second):
            return left == right
        a, b = (float(text.replace(",", "")) for text in (left, right))
        decimals = max(len(match[1] or "") for match in (first, second))
        return abs(a - b) <= max(1.01 * 10**-decimals * bool(decimals), abs(a) / 1000)

    def words(text):
        return [m[0] for m in re.finditer(rf"{NUMBER.pattern}|[-=]{{3,}}|[^\W\d]+|\S", text)]

    left, right = ([w for w in words(text) if not re.match("[-=]{3}", w)] for text in (old, new))
    for place in range(max(len(left), len(right))):
        if not alike(*("".join(own[place : place + 1]) for own in (left, right))):
            before, now = (" ".join(own[max(place - 8, 0) : place + 3]) for own in (left, right))
            return f"'{before}' is now '{now}'"
    return None


def refresh(page):
    with tempfile.TemporaryDirectory() as folder:
        page.write_text(execute(page, folder), encoding="utf-8")
        for figure in Path(folder).glob("*.png"):
            shutil.copy(figure, DOCS / "figures")


if __name__ == "__main__":
    for path in map(Path, sys.argv[1:] or PAGES):
        refresh(path.resolve())
