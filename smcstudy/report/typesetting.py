"""Sets the exponents and subscripts that findings write as N^−1/2 and τ_n."""

import re
from html import escape

_EXPONENT = re.compile(r"(?<=[\w)])\^([−-]?\d+(?:[./]\d+)?)")
_SUBSCRIPT = re.compile(r"(?<![\w./=])([A-ZΑ-ω])_([nt0-9])(?![\w/])")
_RAISED = str.maketrans("−-0123456789/.", "⁻⁻⁰¹²³⁴⁵⁶⁷⁸⁹ᐟ˙")
_LOWERED = str.maketrans("nt0123456789", "ₙₜ₀₁₂₃₄₅₆₇₈₉")


def in_html(text: str) -> str:
    return _SUBSCRIPT.sub(r"\1<sub>\2</sub>", _EXPONENT.sub(r"<sup>\1</sup>", escape(text)))


def in_unicode(text: str) -> str:
    raised = _EXPONENT.sub(lambda found: found[1].translate(_RAISED), text)
    return _SUBSCRIPT.sub(lambda found: found[1] + found[2].translate(_LOWERED), raised)
