"""LaTeX tables fit on the page, and print every label or warn of it."""

# ruff: noqa: RUF001
import math
import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest

import spreg_endog as se

from ...helpers import FITS, run, table

LONG = "Share of households with an income below the national poverty line in 2010"
PRINTED = {
    "ρ, Σ and Α": r"$\rho$, $\Sigma$ and $\mathrm{A}$",
    "PM2.5 (µg/m³)": r"PM2.5 ($\mu$g/m\textsuperscript{3})",
    "CO₂ ≥ 5 °C": r"CO\textsubscript{2} $\geq$ 5 $^\circ$C",
    "β\u0302 ŷ": r"$\hat{\beta}$ \^{y}",
    "Río Işık": r"R\'{\i}o I\c{s}\i{}k",
    "cafe\u0301": r"caf\'{e}",
    "Śląsk": r"\'{S}l{\fontencoding{T1}\selectfont\k{a}}sk",
    "1½": r"1$\frac{1}{2}$",
    "[0, 1]": "{[}0, 1{]}",
    "*a": "{}*a",
    "a<b|c>d": r"a\textless{}b\textbar{}c\textgreater{}d",
    'C(g, "a")': "C(g, {``}a'')",
    "a--b 1–2": "a-{}-b 1{--}2",
    "!`a`": r"!\`{}a\`{}",
}


def numbers(rows, columns, notes=()):
    """Return a table in which each estimate is different."""
    frames = {}
    for j, heading in enumerate(columns):
        values = -(1 + j + np.arange(len(rows)) / 1000)
        frames[heading] = pd.DataFrame({"estimate": values}, rows)
    return se.Table({k: v.assign(std_err=0.1, p=0) for k, v in frames.items()}, notes)


def tabulars(text):
    return re.findall(r"\\begin\{tabular\}.*?\\end\{tabular\}", text, re.S)


@pytest.mark.parametrize(("name", "latex"), PRINTED.items())
def test_a_label_becomes_plain_latex(name, latex):
    text = numbers([name], ["A"]).to_latex(caption=name)
    assert f"\n{latex} &" in text
    assert rf"\caption{{{latex}}}" in text
    assert text.isascii()


def test_the_summarys_table_is_escaped_in_the_same_way():
    summary = run(FITS["ml"], table(), name_x=["*Δx", "m²"], latex=True).summary
    (only,) = tabulars(summary)
    assert "\n{}*$\\Delta$x &" in only
    assert only.isascii()


@pytest.mark.parametrize("name", ["Доход", "北京", "Πληθυσμός", "Việt", "a ☃"])
def test_what_cannot_be_printed_is_kept_and_named(name):
    for shown in (numbers([name], ["A"]), numbers(["a"], [name])):
        with pytest.warns(se.SpregEndogWarning, match=f"cannot print .* in '{name}'"):
            assert name in shown.to_latex()
    with pytest.warns(se.SpregEndogWarning, match="in the notes"):
        numbers(["a"], ["A"], [name]).to_latex()


@pytest.mark.parametrize("caption", [None, "Long"])
def test_a_large_table_continues_and_keeps_every_number(caption):
    shown = numbers([f"x{j}" for j in range(50)], list("ABCDEFGHIJKL"), ["Last."])
    text = shown.to_latex(caption=caption, digits=3)
    found = []
    for piece in tabulars(text):
        head, *rows = [v.split(" & ") for v in re.findall(r"(.*&.*) \\\\", piece)]
        assert piece.count(r"\\" + "\n") <= 45
        assert len(head) <= 7
        for name, *cells in rows[::2]:
            values = [float(cell[1:].partition("{")[0]) for cell in cells]
            found += [(name, *pair) for pair in zip(head[1:], values, strict=True)]
    estimates = shown.to_frame().xs("estimate", axis=1, level=1).round(3)
    expected = [(k, *pair) for k, row in estimates.iterrows() for pair in row.items()]
    assert sorted(found) == sorted(expected)
    assert "Last." in tabulars(text)[-1]
    assert text.count(r"\caption") == (caption is not None)
    assert len(tabulars(shown.to_latex(page=(math.inf, math.inf)))) == 1


def test_a_wider_page_needs_no_small_type():
    shown = numbers([LONG[:20]], list("ABCDE"))
    assert r"\tabcolsep" in shown.to_latex()
    assert shown.to_latex(page=(450, 650)).startswith(r"\begin{tabular}")


@pytest.mark.parametrize("page", [None, 450, (16, 23), (1, 2, 3), (np.nan, 500), "a4"])
def test_a_page_must_be_in_points(page):
    with pytest.raises(ValueError, match="in points"):
        numbers(["a"], ["A"]).to_latex(page=page)


def test_a_key_that_would_stop_latex_is_refused():
    with pytest.raises(ValueError, match="no % or #"):
        numbers(["a"], ["A"]).to_latex(label="tab:5%")


def hard_tables():
    """Return the LaTeX of tables that are long, wide, or full of unusual text."""
    s = se.dgp.panel(49, 10, gamma=0.4, seed=0)
    rng = np.random.default_rng(0)
    data = s.to_frame().assign(a=rng.normal(size=490), b=1e7 * rng.normal(size=490))
    formula = "y ~ x + a + b | unit + period"
    static = se.ML_Endog_W.from_formula(formula, data, s.w, z="z", latex=True)
    dynamic = static.refit(time_lag="system")
    both = se.compare({"Static": static, "Dynamic": dynamic}, impacts=True)
    many = se.compare({f"{LONG[: 6 * j]} {j}": static for j in range(9)})
    symbols = [
        "αβγ δεϵ ζηθ ϑικ λμν ξπϖ ρϱσ ςτυ φϕχ ψωο",
        "ΑΒΓ ΔΕΖ ΗΘΙ ΚΛΜ ΝΞΟ ΠΡΣ ΤΥΦ ΧΨΩ",
        r"& % $ # _ { } \ ~ ^ € ¥ ¢ ‰ ® © ¿ ¡ • § ¶ † ‡ £ … ™",
        "± ∓ × ÷ · ⋅ ≤ ≥ ≠ ≈ ≡ ∼ ∝ ∞ √ ∑ ∏ ∫ ∆ ∇ ∂ ∈ ∉ ∩ ∪ ⊂ ⊗ ∗ ¬ ℓ ≪ ≫ → ← ↔ ↑ ↓ ⇒",
        "ß æ Æ œ Œ ø Ø ł Ł ð Ð þ Þ đ Đ ŋ Ŋ « » ‹ › „ ‚ ‘a’ “b” — − ′ ″",
        "à é î õ ā ğ ż ü å ő č ạ ș ç ḇ İ x\u0304 σ\u0303 m⁻¹ xₜ₋₁ 20 ℃ ﬁ 𝛽 km² №1",
    ]
    words = numbers([*PRINTED, *symbols], ["[1]", "*Δ", "W" * 30], [" ".join(symbols)])
    wide = numbers([LONG, LONG.replace(" ", "_"), "W" * 90], [LONG, "B"], [LONG * 50])
    return [
        both.to_latex(caption="Spillovers", label="tab:both"),
        many.to_latex(caption=LONG * 3, labels={"x": LONG}),
        words.to_latex(caption=" ".join(PRINTED)),
        wide.to_latex(),
        static.rivals(progress=False).to_latex(),
        *tabulars(static.summary),
    ]


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed.")
@pytest.mark.filterwarnings("ignore::spreg_endog.exceptions.SpecificationWarning")
def test_tables_compile_in_a_plain_article_and_stay_on_the_page(tmp_path):
    start = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    body = "\n\\clearpage\n".join(hard_tables())
    (tmp_path / "t.tex").write_text(f"{start}\n{body}\n\\end{{document}}\n", "ascii")
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "t.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, check=False)
    log = (tmp_path / "t.log").read_text("latin-1")
    assert done.returncode == 0, log[-2000:]
    assert not re.findall("Overfull.*|Float too large.*|Missing character.*", log)
