"""Any text as LaTeX that pdflatex compiles with no package."""

import re
import unicodedata

_COMMANDS = {
    "αβγδεζηθικλμ": "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu",
    "νξπρςστυφχψωµ": "nu xi pi rho varsigma sigma tau upsilon phi chi psi omega mu",
    "ΓΔΘΛΞΠΣΦΨΩ": "Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega",
    "≤≥≠≈±×∞→√\\~": "leq geq neq approx pm times infty rightarrow surd backslash sim",
}
_MATH = {
    **{
        c: f"\\{name}"
        for signs, names in _COMMANDS.items()
        for c, name in zip(signs, names.split(), strict=True)
    },
    **dict(zip("<>|−ο", "<>|-o", strict=True)),
    **{c: f"{{}}^{{{k}}}" for k, c in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹")},
    **{c: f"{{}}_{{{k}}}" for k, c in enumerate("₀₁₂₃₄₅₆₇₈₉")},
}
_ESCAPES = {c: f"${code}$" for c, code in _MATH.items()} | {c: "\\" + c for c in "&%$#{}_"}
_ESCAPES |= {"^": r"\^{}", "[": "{[}", "]": "{]}", "–": "--", '"': r"\texttt{\char34}", "`": r"\`{}"}
_ESCAPES |= {c: f"\\{name}{{}}" for c, name in zip("ßæÆøØœłŁ", "ss ae AE o O oe l L".split(), strict=True)}
_ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327",
        "`'^~=u.\"rHvc",
        strict=True,
    )
)
_ACCENTS |= {"\u0323": "d", "\u0331": "b", "\u0326": "c"}
_MATH_ACCENTS = {"\u0301": "acute", "\u0300": "grave", "\u0308": "ddot", "\u0304": "bar", "\u0302": "hat"}
_ESCAPES |= {"⁺": "${}^{+}$", "⁻": "${}^{-}$", "₊": "${}_{+}$", "₋": "${}_{-}$", "ı": r"\i{}", "Œ": r"\OE{}"}
_ESCAPES |= dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΥΧ", "ABEZHIKMNOPTYX", strict=True)) | {"\u00a0": "~", "\u202f": r"\,"}
_IN_T1 = r"{{\fontencoding{{T1}}\selectfont{}}}"  # These are not in LaTeX's default encoding.
_ESCAPES |= {
    c: _IN_T1.format(f"\\{name}")
    for c, name in zip(
        "đĐðÐþÞŋŊ«»", "dj DJ dh DH th TH ng NG guillemotleft guillemotright".split(), strict=True
    )
}
_KNOWN_TO_LATEX = "°§¶©®·£€¥‰…—‘’“”†‡¼½¾÷ªº¿¡•™"


def escape(text: str) -> str:
    letters = re.findall(r"(?s).[\u0300-\u036f]*", unicodedata.normalize("NFC", text).replace("--", "-\0-"))
    return re.sub(r"^\*", "{*}", "".join(map(_letter, letters)).replace("\0", "{}"))


def _letter(letter: str) -> str:
    """A character with its accents, in ASCII. One that pdflatex has no glyph for shows there as its code."""
    if letter in _ESCAPES or letter.isascii() or letter in _KNOWN_TO_LATEX:
        return _ESCAPES.get(letter, letter)
    base, *marks = list(unicodedata.normalize("NFD", letter))
    if base in _MATH and all(mark in _MATH_ACCENTS for mark in marks):
        accents = "".join(rf"\{_MATH_ACCENTS[mark]}{{" for mark in marks)
        return f"${accents}{_MATH[base]}{'}' * len(marks)}$"
    text, after = _ESCAPES.get(base, base), ""
    if not text.isalpha() or not text.isascii():
        codes = "".join(f"{{[}}U+{ord(c):04X}{{]}}" for c in letter)
        return rf"\ifdefined\Umathchar {'' if base.isascii() else letter}\else {codes}\fi{{}}"
    for mark in sorted(marks, key=lambda mark: mark in "\u0323\u0328"):  # Those below go on last.
        if mark == "\u0328":
            text = _IN_T1.format(rf"\k{{{text}}}")
        elif mark in _ACCENTS:
            text = f"\\{_ACCENTS[mark]}{{{text}}}"
        else:  # A horn or a hook.
            after = r"\kern-.1em'"
    return text + after
