"""Characters that pdfLaTeX cannot read, and how plain LaTeX writes each in a formula."""

_SMALL_GREEK = (
    "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi o pi rho varsigma "
    "sigma tau upsilon varphi chi psi omega"
)
_CAPITAL_GREEK = (
    "A B Gamma Delta E Z H Theta I K Lambda M N Xi O Pi P Sigma T Upsilon Phi X Psi Omega"
)
_OTHERS = (
    "geq leq neq approx sim equiv propto infty sum prod surd partial Delta in mp cdot ell "
    "leftrightarrow Rightarrow prime epsilon phi vartheta Omega"
)


def _commands(characters: str, names: str) -> dict[str, str]:
    """A name of one letter is a Latin letter that looks the same."""
    commands = (rf"\{name}" if len(name) > 1 else rf"\mathrm{{{name}}}" for name in names.split())
    return dict(zip(characters, commands, strict=True))


def _scripts(characters: str, mark: str, plain: str) -> dict[str, str]:
    return {small: f"{mark}{{{large}}}" for small, large in zip(characters, plain, strict=True)}


MATH_SYMBOLS = {
    **_commands("αβγδεζηθικλμνξοπρςστυφχψω", _SMALL_GREEK),
    **_commands("ΑΒΓΔΕΖΗΘΙΚΛΜΝΞΟΠΡΣΤΥΦΧΨΩ", _CAPITAL_GREEK),
    **_commands("≥≤≠≈∼≡∝∞∑∏√∂∆∈∓⋅ℓ↔⇒′ϵϕϑ\u2126", _OTHERS),
    **_scripts("₀₁₂₃₄₅₆₇₈₉₊₋ᵢⱼₜ", "_", "0123456789+-ijt"),
    **_scripts("⁰⁴⁵⁶⁷⁸⁹⁺⁻", "^", "0456789+-"),
    "−": "-",
}
