"""Operators that mean one thing in arithmetic, and between a formula's terms next to nothing."""

import re
from collections.abc import Iterator

_ATOM = r"(?<![\w.])([^\W\d][\w.]*)"
_POWER = re.compile(rf"(?:{_ATOM}|\(\s*([^\W\d][\w.]*)\s*\))\s*(?:\^|\*\*)\s*(?!1\b)(\d+)")
_OWN_PRODUCT = re.compile(rf"{_ATOM}\s*[*:]\s*\1(?![\w.])")
_REMOVED = re.compile(rf"-\s*{_ATOM}")
_HIDDEN = r"`[^`]*`|(?<![\w.])[^\W\d][\w.]*\s*\([^()]*\)|\{[^{}]*\}"


class FormulaSide:
    """One side of a formula, with each call and quoted name stood in for by a plain name."""

    def __init__(self, text: str) -> None:
        self._written: dict[str, str] = {}
        while (shorter := self._simplify(text)) != text:
            text = shorter
        self._text = text

    @property
    def subtracts(self) -> bool:
        """formulaic reads 'y2 - y1' as the term y2 alone."""
        return "-" in self._text

    def lost_powers(self) -> Iterator[str]:
        """A sentence on each power that the formula's own algebra turns into the plain term."""
        found = [(m[0], m[1] or m[2], m[3]) for m in _POWER.finditer(self._text)]
        found += [(m[0], m[1], "2") for m in _OWN_PRODUCT.finditer(self._text)]
        for written, base, power in found:
            yield self._restore(
                f"In a formula {written} is {base} itself, and no power of it. For the power, "
                f"write I({base}**{power})."
            )

    def idle_removals(self) -> Iterator[str]:
        """A sentence on each term that is taken out without ever having been put in."""
        atoms = re.findall(_ATOM, self._text)
        for name in _REMOVED.findall(self._text):
            if atoms.count(name) == 1:
                yield self._restore(
                    f"In a formula a minus takes a term out, so {name} is not adjusted for. Add it "
                    "with a plus, or put a difference inside I()."
                )

    def _simplify(self, text: str) -> str:
        def alias(match: re.Match[str]) -> str:
            return self._written.setdefault(self._restore(match[0]), f"_part{len(self._written)}_")

        hidden = re.sub(_HIDDEN, alias, text)
        # Brackets inside a call, as in I((a + b)**2), must go before the call itself can.
        return (
            hidden if hidden != text else re.sub(r"(?<=\w\()([^()]*)\(([^()]*)\)", r"\1⟨\2⟩", text)
        )

    def _restore(self, text: str) -> str:
        for written, alias in self._written.items():
            text = text.replace(alias, written)
        return text.replace("⟨", "(").replace("⟩", ")")
