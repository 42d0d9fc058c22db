"""Build the site: sphinx-build -qW docs build/site.

The pages are plain Markdown. What only the site needs is added to them here.
"""

import re
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert

import didbayes

project, version = "didbayes", didbayes.__version__
copyright = "The didbayes developers"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title, html_math_renderer = "furo", f"didbayes {version}", "mathml"
html_static_path = html_css_files = ["site.css"]
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
default_role, smartquotes_action = "literal", "D"
autodoc_typehints, autodoc_member_order = "none", "groupwise"
napoleon_use_param, napoleon_use_rtype, napoleon_use_ivar = False, False, True
toc_object_entries_show_parents = "hide"
add_module_names = False

README = (Path(__file__).parents[1] / "README.md").read_text(encoding="utf-8")
# Users make none of these, so they are shown without arguments. Some are only ever returned.
RESULTS = [
    *(f"didbayes.{name}" for name in ("Effects", "Fit", "Aggregate", "RelaxedEventStudy")),
    *(f"didbayes.{name}" for name in ("Varying", "CumulativeEffects", "PooledEffects")),
    *(f"didbayes.{name}" for name in ("EffectsWithPrior", "Sensitivity", "Comparison")),
    *(f"didbayes.{name}" for name in ("Robustness", "LeaveOneOut", "RandomizationTest")),
    "didbayes.Decomposition",
    "didbayes.joint.hypotheses.WaldTest",
    "didbayes.results.text.markup.Document",
    "didbayes.joint.pretrend.PretrendTest",
    "didbayes.results.varying.EqualityTest",
    "didbayes.results.aggregates.HonestDidInput",
    "didbayes.results.about.Model",
    "didbayes.simulate.monte_carlo.MonteCarlo",
]


def contents():
    """The README's table of pages, as the side bar."""
    sections = re.split(r"^\| \**(Guides|Reference|Evidence)\** \|", README, flags=re.MULTILINE)
    for caption, rows in zip(sections[1::2], sections[2::2], strict=True):
        pages = re.findall(r"^\| \[(.*?)\]\(docs/(?!index)(.*?)\.md\)", rows, re.MULTILINE)
        entries = "\n".join(f"{title} <{page}>" for title, page in pages)
        yield f"```{{toctree}}\n:hidden:\n:caption: {caption}\n{entries}\n```"


def reference():
    """Every public name, from its docstring."""

    def section(title, directives):
        return f"## {title}\n\n```{{eval-rst}}\n" + "\n".join(directives) + "\n```"

    yield section(
        "Fitting",
        [
            *(f".. autofunction:: didbayes.{name}" for name in ("did_bayes", "did_classic")),
            ".. autoclass:: didbayes.GP",
            *(f".. autofunction:: didbayes.{name}" for name in ("join", "compare")),
            *(f".. autofunction:: didbayes.{name}" for name in ("from_estimates", "load")),
        ],
    )
    members = ":members:\n   :inherited-members: Effects, Document"
    own = (f".. autoclass:: {name}()\n   {members}" for name in RESULTS)
    yield section("Results", own)
    errors = ("DataError", "DidBayesWarning")
    yield section("Errors", (f".. autoexception:: didbayes.{name}" for name in errors))
    yield section("Simulation", [".. automodule:: didbayes.simulate\n   :members:"])


def complete_page(app, page, source):
    if addition := {"index": contents, "api": reference}.get(page):
        source[0] = "\n\n".join([source[0], *addition()])


def inline_math(translator, node):
    translator.body.append(convert(node.astext()))
    raise nodes.SkipNode


def display_math(translator, node):
    """Browsers typeset MathML themselves, so the site needs no script and no network."""
    formula, number = re.fullmatch(r"(?s)(.*?)(?:\\tag\{(\d+)\})?\s*", node.astext()).groups()
    tag = f"<span>({number})</span>" if number else ""
    body = convert(formula.replace(r"\sim", r"\mathrel{∼}"), display="block")  # Else a tilde.
    translator.body.append(f'<div class="equation"><div>{body}</div>{tag}</div>')
    raise nodes.SkipNode


def setup(app):
    app.connect("source-read", complete_page)
    app.add_html_math_renderer("mathml", (inline_math, None), (display_math, None))
