"""A [link] table as TOML. The standard library only reads that format."""

import json
import re
from collections.abc import Mapping
from typing import Any


def _key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else _value(name)


def _value(value: Any) -> str:
    if isinstance(value, Mapping):
        return f"{{ {', '.join(_pairs(value))} }}"
    if isinstance(value, list):
        return f"[{', '.join(map(_value, value))}]"
    # Escapes for all but printable ASCII, as a console may be unable to show the rest, or act on it.
    return re.sub(r"[^ -~]", lambda match: f"\\U{ord(match[0]):08X}", json.dumps(value, ensure_ascii=False))


def _pairs(table: Mapping[str, Any]) -> list[str]:
    return [f"{_key(name)} = {_value(value)}" for name, value in table.items()]


def format_link_table(table: Mapping[str, Any]) -> str:
    lines = [
        "[link]",
        *_pairs({key: value for key, value in table.items() if not isinstance(value, Mapping)}),
    ]
    for key, value in table.items():
        if isinstance(value, Mapping) and value:
            lines += ["", f"[link.{key}]", *_pairs(value)]
    return "\n".join(lines)
