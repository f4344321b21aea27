"""Text for streams that lack Greek and mathematical signs, as files and pipes on Windows do."""

import locale
import re
import sys
import unicodedata

_SPELLINGS = {
    "±": "+/-",
    "−": "-",
    "–": "-",
    "×": "x",
    "∞": "inf",
    "≥": ">=",
    "≤": "<=",
    "→": "->",
    "─": "-",
    "│": "|",
    **dict.fromkeys("┌┬┐├┼┤└┴┘", "+"),
    **{raised: f"^{digit}" for digit, raised in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹")},
}
_GREEK_LETTER = re.compile(r"GREEK (SMALL|CAPITAL) LETTER (\w+)")


def can_print(text: str) -> bool:
    """True if both standard output and a file opened with Python's defaults can take the text."""
    if text.isascii():
        return True
    # A stream without an encoding holds text as it is.
    of_output = getattr(sys.stdout, "encoding", None) or "utf-8"
    try:
        text.encode(of_output)
        text.encode(locale.getpreferredencoding(False))
    except (UnicodeError, LookupError):
        return False
    return True


def printable(text: str) -> str:
    """Return the text, with whatever `can_print` rejects spelled out, such as σ as sigma."""
    if can_print(text):
        return text
    return "".join(each if can_print(each) else _spelled(each) for each in text)


def spell_out(error: UnicodeError) -> tuple[str, int]:
    """A handler of errors for ``codecs``, which spells out what a stream cannot encode."""
    if not isinstance(error, UnicodeEncodeError):
        raise error
    return "".join(map(_spelled, error.object[error.start : error.end])), error.end


def _spelled(character: str) -> str:
    """Write one character in ASCII."""
    if character in _SPELLINGS:
        return _SPELLINGS[character]
    if greek := _GREEK_LETTER.fullmatch(unicodedata.name(character, "")):
        name = greek[2].replace("LAMDA", "LAMBDA")  # Unicode's spelling
        return name.lower() if greek[1] == "SMALL" else name.capitalize()
    return character.encode("ascii", "backslashreplace").decode()
