"""Users' text made safe for generated source, in every language that is written."""

import re
import unicodedata

from embedsysid.errors import InputError

LONGEST_NAME = 40
LONGEST_COMMENT = 120
# Structured Text allows no leading, trailing or double underscore.
IDENTIFIER = re.compile(r"[A-Za-z](_?[A-Za-z0-9])*")
# NAME.h must not hide a standard header, NAME_t not redefine a standard type, and Windows has devices.
TAKEN = re.compile(
    r"assert|complex|ctype|errno|fenv|float|inttypes|iso646|limits|locale|math|setjmp|signal|std[a-z]+|strings?"
    r"|tgmath|time|wchar|wctype|features|alloca|endian|newlib|unistd|reent"
    r"|(u_?)?int(_fast|_least)?(8|16|32|64|max|ptr)|s?size|ptrdiff|double|wint|l?l?div|fpos|off|clock|max_align"
    r"|nullptr|mbstate|mode|pid|uid|gid|id|key|dev|ino|timer|register|error"
    r"|con|prn|aux|nul|(com|lpt)\d",
    re.IGNORECASE,
)
PLAIN = frozenset(" _-+.,:;=#%()[]/")  # beside letters and digits: none can open or close a comment without *


def identifier(text: str, fallback: str = "x") -> str:
    """The nearest identifier. It may be a keyword, or equal another's, so give it a prefix or a number."""
    letters = unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode()
    joined = "_".join(re.findall(r"[A-Za-z0-9]+", letters)) or fallback
    return (joined if joined[0].isalpha() else f"{fallback}_{joined}")[:LONGEST_NAME].rstrip("_")


def export_name(text: str) -> str:
    """The nearest name that `checked_name` accepts."""
    name = identifier(text, "sensor")
    return f"{name}_sensor" if TAKEN.fullmatch(name) else name


def checked_name(name: str) -> str:
    if len(name) > LONGEST_NAME or not IDENTIFIER.fullmatch(name):
        cause = (
            f"a name starts with a letter, and has up to {LONGEST_NAME} ASCII letters, digits and single "
            "underscores between them"
        )
    elif TAKEN.fullmatch(name):
        cause = "compilers or operating systems already use this name"
    else:
        return name
    raise InputError(f"--name {name[:80]!r}: {cause}. Try --name {export_name(name)}")


def comment(text: str) -> str:
    """One line of ASCII that is inert in C and Structured Text comments, XML and Markdown code spans."""
    shown = text[:LONGEST_COMMENT]
    spelled = (c if (c.isascii() and c.isalnum()) or c in PLAIN else f"[U+{ord(c):04X}]" for c in shown)
    return "".join(spelled) + ("..." if shown != text else "")
