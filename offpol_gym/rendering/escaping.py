"""Escape a name that a user chose, so that it is safe to show in a terminal, a picture or a report."""

import re

# Control characters, line separators, marks that reverse the text after them, and code points that can't be encoded.
_UNSAFE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")


def printable(text: str, keep: str = "") -> str:
    """Replace control characters and the like with their Python escapes, except for the characters in `keep`.

    Unless `keep` has a line break, the result fits on one line.
    """
    return _UNSAFE.sub(lambda match: match[0] if match[0] in keep else ascii(match[0])[1:-1], text)
