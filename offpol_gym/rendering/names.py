"""Show a user's name as text, wherever it goes."""

import re

# Control characters, line separators, marks that reverse the text after them, and what can't be encoded.
_UNSAFE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")


def printable(text: str, keep: str = "") -> str:
    """The text on one line, with what would act and not show written as in Python, unless it is in `keep`."""
    return _UNSAFE.sub(lambda found: found[0] if found[0] in keep else ascii(found[0])[1:-1], text)
