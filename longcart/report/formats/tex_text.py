"""Any text as LaTeX that pdflatex compiles with no package."""

import re
import unicodedata

_IN_T1 = r"{{\fontencoding{{T1}}\selectfont{}}}"  # For what is not in LaTeX's default encoding.


def _commands(characters: str, names: str) -> dict[str, str]:
    """Pair each character with the command of the same place among some names."""
    return {c: f"\\{name}" for c, name in zip(characters, names.split(), strict=True)}


# What is set in maths mode.
_MATH = {
    **_commands("αβγδεζηθικλμ", "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu"),
    **_commands("νξπρςστυφχψωµ", "nu xi pi rho varsigma sigma tau upsilon phi chi psi omega mu"),
    **_commands("ΓΔΘΛΞΠΣΦΨΩ", "Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega"),
    **_commands("≤≥≠≈±×∞→√\\~", "leq geq neq approx pm times infty rightarrow surd backslash sim"),
    **dict(zip("<>|−ο", "<>|-o", strict=True)),
    **{c: f"{{}}^{{{k}}}" for k, c in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹")},
    **{c: f"{{}}_{{{k}}}" for k, c in enumerate("₀₁₂₃₄₅₆₇₈₉")},
}
_LETTERS = _commands("ßæÆøØœŒłŁı", "ss ae AE o O oe OE l L i")
_T1_LETTERS = _commands("đĐðÐþÞŋŊ«»", "dj DJ dh DH th TH ng NG guillemotleft guillemotright")
_GREEK_LIKE_LATIN = dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΥΧ", "ABEZHIKMNOPTYX", strict=True))
_ESCAPES = {
    **{c: f"${code}$" for c, code in _MATH.items()},
    **{c: "\\" + c for c in "&%$#{}_"},
    **{c: command + "{}" for c, command in _LETTERS.items()},
    **{c: _IN_T1.format(command) for c, command in _T1_LETTERS.items()},
    **_GREEK_LIKE_LATIN,
    "^": r"\^{}",
    "[": "{[}",
    "]": "{]}",
    "–": "--",
    '"': r"\texttt{\char34}",
    "`": r"\`{}",
    "⁺": "${}^{+}$",
    "⁻": "${}^{-}$",
    "₊": "${}_{+}$",
    "₋": "${}_{-}$",
    "\N{NO-BREAK SPACE}": "~",
    "\N{NARROW NO-BREAK SPACE}": r"\,",
}
_DOT_BELOW = "\N{COMBINING DOT BELOW}"
_OGONEK = "\N{COMBINING OGONEK}"
_ACCENTS = {
    "\N{COMBINING GRAVE ACCENT}": "`",
    "\N{COMBINING ACUTE ACCENT}": "'",
    "\N{COMBINING CIRCUMFLEX ACCENT}": "^",
    "\N{COMBINING TILDE}": "~",
    "\N{COMBINING MACRON}": "=",
    "\N{COMBINING BREVE}": "u",
    "\N{COMBINING DOT ABOVE}": ".",
    "\N{COMBINING DIAERESIS}": '"',
    "\N{COMBINING RING ABOVE}": "r",
    "\N{COMBINING DOUBLE ACUTE ACCENT}": "H",
    "\N{COMBINING CARON}": "v",
    "\N{COMBINING CEDILLA}": "c",
    "\N{COMBINING COMMA BELOW}": "c",
    "\N{COMBINING MACRON BELOW}": "b",
    _DOT_BELOW: "d",
}
_MATH_ACCENTS = {
    "\N{COMBINING GRAVE ACCENT}": "grave",
    "\N{COMBINING ACUTE ACCENT}": "acute",
    "\N{COMBINING CIRCUMFLEX ACCENT}": "hat",
    "\N{COMBINING MACRON}": "bar",
    "\N{COMBINING DIAERESIS}": "ddot",
}
_KNOWN_TO_LATEX = "°§¶©®·£€¥‰…—‘’“”†‡¼½¾÷ªº¿¡•™"


def escape(text: str) -> str:
    """Write text so that LaTeX prints it as it is."""
    # Two hyphens would make a dash. A NUL holds the place of the "{}" that parts them.
    text = unicodedata.normalize("NFC", text).replace("--", "-\0-")
    letters = re.findall(r"(?s).[\u0300-\u036f]*", text)  # Each with its combining accents.
    escaped = "".join(map(_letter, letters)).replace("\0", "{}")
    return re.sub(r"^\*", "{*}", escaped)  # The line break before it would take a star as its own.


def _letter(letter: str) -> str:
    """Write a character with its accents."""
    if letter in _ESCAPES:
        return _ESCAPES[letter]
    if letter.isascii() or letter in _KNOWN_TO_LATEX:
        return letter
    base, *marks = list(unicodedata.normalize("NFD", letter))
    if base in _MATH and all(mark in _MATH_ACCENTS for mark in marks):
        accents = "".join(rf"\{_MATH_ACCENTS[mark]}{{" for mark in marks)
        return f"${accents}{_MATH[base]}{'}' * len(marks)}$"
    latin = _ESCAPES.get(base, base)
    if latin.isalpha() and latin.isascii():
        return _accented(latin, marks)
    # pdflatex has no glyph for it, and shows its code. The engines that define \Umathchar read Unicode.
    codes = "".join(f"{{[}}U+{ord(c):04X}{{]}}" for c in letter)
    return rf"\ifdefined\Umathchar {'' if base.isascii() else letter}\else {codes}\fi{{}}"


def _accented(text: str, marks: list[str]) -> str:
    """Put combining accents on a Latin letter."""
    after = ""
    for mark in sorted(marks, key=lambda mark: mark in (_DOT_BELOW, _OGONEK)):  # These go on last.
        if mark == _OGONEK:
            text = _IN_T1.format(rf"\k{{{text}}}")
        elif mark in _ACCENTS:
            text = f"\\{_ACCENTS[mark]}{{{text}}}"
        else:  # A horn or a hook.
            after = r"\kern-.1em'"
    return text + after
