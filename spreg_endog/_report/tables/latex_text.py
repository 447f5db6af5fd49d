"""This module writes any text so that pdfLaTeX prints it, with no extra package.

A character that has a command in plain LaTeX is replaced by that command, which means
the same under every engine. Any other character is kept, because XeLaTeX, LuaLaTeX or
a language package may print it, and `unprintable` finds it for a warning.
"""

import re
import unicodedata

from .layout import one_line, text_ems


def _commands(characters: str, names: str, form: str) -> dict[str, str]:
    """Map each character to its command's name, written into the template `form`."""
    pairs = zip(characters.split(), names.split(), strict=True)
    return {character: form % name for character, name in pairs}


# ruff: noqa: RUF001
_GREEK = _commands(
    "α β γ δ ε ϵ ζ η θ ϑ ι κ λ μ ν ξ π ϖ ρ ϱ σ ς τ υ φ ϕ χ ψ ω Γ Δ Θ Λ Ξ Π Σ Υ Φ Ψ Ω",
    "alpha beta gamma delta varepsilon epsilon zeta eta theta vartheta iota kappa "
    "lambda mu nu xi pi varpi rho varrho sigma varsigma tau upsilon phi phi chi psi "
    "omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega",
    r"\%s",
)
# LaTeX has no command for a Greek letter that looks like a Latin one.
_GREEK |= _commands(
    "Α Β Ε Ζ Η Ι Κ Μ Ν Ο Ρ Τ Χ ο", "A B E Z H I K M N O P T X o", r"\mathrm{%s}"
)

_SYMBOLS = {
    **{character: "\\" + character for character in "&%$#_{}"},
    **_commands(
        r"\ ~ ^ < > | € ¥ ¢ ‰ ® © ¿ ¡ • § ¶ † ‡",
        "backslash asciitilde asciicircum less greater bar euro yen cent perthousand "
        "registered copyright questiondown exclamdown bullet section paragraph dagger "
        "daggerdbl",
        r"\text%s{}",
    ),
    **_commands(
        "ß æ Æ œ Œ ø Ø ł Ł ı £ …", "ss ae AE oe OE o O l L i pounds dots", r"\%s{}"
    ),
    **_commands(
        "± ∓ × ÷ · ⋅ ≤ ≥ ≠ ≈ ≡ ∼ ∝ ∞ √ ∑ ∏ ∫ ∆ ∇ ∂ ∈ ∉ ∩ ∪ ⊂ ⊗ ∗ ¬ ℓ ≪ ≫ → ← ↔ ↑ ↓ ⇒",
        "pm mp times div cdot cdot leq geq neq approx equiv sim propto infty surd "
        "Sigma Pi int Delta nabla partial in notin cap cup subset otimes ast neg ell "
        "ll gg rightarrow leftarrow leftrightarrow uparrow downarrow Rightarrow",
        r"$\%s$",
    ),
    # These are missing from LaTeX's default font encoding, but present in T1.
    **_commands(
        "ð Ð þ Þ đ Đ ŋ Ŋ « » ‹ › „ ‚",
        "dh DH th TH dj DJ ng NG guillemotleft guillemotright guilsinglleft "
        "guilsinglright quotedblbase quotesinglbase",
        r"{\fontencoding{T1}\selectfont\%s}",
    ),
    **_commands("‘ ’ “ ” – — ‐ ‑", "` ' `` '' -- --- - -", "{%s}"),
    **_commands("− ′ ″ °", r"- ' '' ^\circ", "$%s$"),
    # After the \\ that ends a row, a bare [ would open an optional argument.
    "[": "{[}",
    "]": "{]}",
    "`": r"\`{}",
    '"': "''",
    # These have no width: the soft hyphen, the zero-width space and the order mark.
    **dict.fromkeys("\u00ad\u200b\ufeff", ""),
}

# The keys are combining marks. The first table is for text, the second for formulas.
_TEXT_ACCENTS = _commands(
    "\u0300 \u0301 \u0302 \u0303 \u0304 \u0305 \u0306 \u0307 \u0308 \u030a \u030b "
    "\u030c \u0323 \u0326 \u0327 \u0331",
    "` ' ^ ~ = = u . \" r H v d textcommabelow c b",
    r"\%s{%%s}",
) | {"\u0328": r"{\fontencoding{T1}\selectfont\k{%s}}"}
_MATH_ACCENTS = _commands(
    "\u0302 \u0303 \u0304 \u0305 \u0307", "hat tilde bar bar dot", r"$\%s{%%s}$"
)

# A word of four Greek letters is not a formula, so it is kept whole. Every other piece
# is one character with the combining marks that follow it.
_PIECE = re.compile(r"[\u0370-\u03ff]{4,}|.[\u0300-\u036f]*", re.DOTALL)
# From here on Unicode has only characters for private use. `RawText` uses them.
_FIRST_MARK = 0x100000


def _with_accent(letter: str, mark: str) -> str | None:
    """Return the LaTeX for a letter with one accent, or None if there is none."""
    if letter in _GREEK and mark in _MATH_ACCENTS:
        return _MATH_ACCENTS[mark] % _GREEK[letter]
    if not (letter.isascii() and letter.isalpha() and mark in _TEXT_ACCENTS):
        return None
    replaces_dot = letter in "ij" and unicodedata.combining(mark) == 230
    return _TEXT_ACCENTS[mark] % ("\\" + letter if replaces_dot else letter)


def _variant(character: str) -> str | None:
    """Return the LaTeX for a form of other characters, such as a superscript 2."""
    kind = unicodedata.decomposition(character).partition(" ")[0]
    plain = unicodedata.normalize("NFKC", character)
    if kind == "<fraction>":
        return r"$\frac{{{}}}{{{}}}$".format(*plain.split("\N{FRACTION SLASH}"))
    forms = {"<super>": r"\textsuperscript{%s}", "<sub>": r"\textsubscript{%s}"}
    forms |= dict.fromkeys(("<compat>", "<font>", "<noBreak>", "<square>"), "%s")
    if kind not in forms or unprintable(plain):
        return None
    return forms[kind] % escape(plain)


def _translated(piece: str) -> str | None:
    """Return the LaTeX for one match of `_PIECE`, or None if there is none."""
    if piece in _SYMBOLS:
        return _SYMBOLS[piece]
    if piece in _GREEK:
        return f"${_GREEK[piece]}$"
    if piece.isascii() or ord(piece[0]) >= _FIRST_MARK:
        return piece
    decomposed = unicodedata.normalize("NFD", piece)
    if len(decomposed) > 1:
        return _with_accent(decomposed[0], decomposed[1:])
    return _variant(piece)


def _pieces(text: str) -> list[str]:
    """Split the text into the pieces that are translated one at a time."""
    return _PIECE.findall(unicodedata.normalize("NFC", text))


def unprintable(text: str) -> str:
    """Return the characters of the text that pdfLaTeX cannot print on its own."""
    return "".join(piece for piece in _pieces(text) if _translated(piece) is None)


def escape(text: str) -> str:
    r"""Return the LaTeX that prints the text as it is written.

    Examples
    --------
    >>> print(escape("R² of Δy, 5%"))
    R\textsuperscript{2} of $\Delta$y, 5\%
    """
    # TeX prints every straight quotation mark as a closing one.
    text = re.sub(r'(?<![^\s(\[=])"', "“", text)
    translated = [(piece, _translated(piece)) for piece in _pieces(text)]
    text = "".join(piece if latex is None else latex for piece, latex in translated)
    # TeX would join two hyphens into a dash, and the \\ that ends the row before would
    # take a leading star for its own.
    text = re.sub(r"(\{-+\})|-(?=-)", lambda found: found[1] or "-{}", text)
    return "{}" + text if text.startswith("*") else text


class RawText:
    """This class keeps the user's own LaTeX from being escaped or broken into lines.

    While the table is set, a placeholder stands for each such text. It is one private
    character, padded to about the text's printed width with characters that `escape`
    removes.
    """

    def __init__(self) -> None:
        self._marks: dict[str, int] = {}

    def placeholder(self, text: str) -> str:
        """Return what stands for this text. A text of plain words stands for itself."""
        text = one_line(text)
        if escape(text) == text:
            return text
        mark = self._marks.setdefault(text, _FIRST_MARK + len(self._marks))
        printed = re.sub(r"\\[A-Za-z]+\{|[\\${}^_]", "", text)
        return chr(mark) + "\N{ZERO WIDTH SPACE}" * int(text_ems(printed))

    def restored(self, latex: str) -> str:
        """Return the finished LaTeX, with each text in the place of its placeholder."""
        return latex.translate({mark: text for text, mark in self._marks.items()})
