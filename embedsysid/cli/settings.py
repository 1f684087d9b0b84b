"""The values of ``--set``."""

import tomllib
from collections.abc import Iterable
from typing import Any

from embedsysid.errors import InputError

PYTHON_WORDS = {"True": True, "False": False, "None": None, "none": None}


def parse_settings(pairs: Iterable[str]) -> dict[str, Any]:
    """``NAME=VALUE`` texts as a table. A value is TOML, but a word needs no quotes."""
    settings = {}
    for pair in pairs:
        name, _, text = (part.strip() for part in pair.partition("="))
        if not name or not text:
            raise InputError(f"--set {pair}: write NAME=VALUE, such as window=200, and put FILE before --set")
        settings[name] = _value(pair, text)
    return settings


def _value(pair: str, text: str) -> Any:
    if text in PYTHON_WORDS:
        return PYTHON_WORDS[text]
    try:
        (value,) = tomllib.loads(f"value = {text}").values()
    except (ValueError, RecursionError):
        if text[0] in "[{\"'":
            raise InputError(
                f"--set {pair}: the value is not valid TOML. Write a list as [1,2], "
                "and quote the whole setting if it holds spaces"
            ) from None
        try:
            return float(text)  # such as .99
        except ValueError:
            return text
    return value
