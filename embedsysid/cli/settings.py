"""The values of ``--set``."""

import tomllib
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from embedsysid.errors import InputError, unknown
from embedsysid.models.registry import setting_names
from embedsysid.sensor import SensorConfig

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
    if isinstance(value, float) and "e" in text.lower() and value.is_integer() and 1 < value < 2**53:
        return int(value)  # window=1e5
    return value


def with_settings(
    configs: Sequence[SensorConfig], settings: Mapping[str, Any], elsewhere: Collection[str] = ()
) -> list[SensorConfig]:
    """Give each setting to the models that have it. One that none has must be in `elsewhere`."""
    names = {config.model.kind: setting_names(config.model.kind) for config in configs if config.model.kind}
    if settings and not names:
        raise InputError("--set cannot change a model file, which brings its own settings. Leave it out")
    known = dict.fromkeys([*(name for own in names.values() for name in own), *elsewhere])
    for name in settings:
        if name not in known:
            raise InputError(f"--set: {unknown(' or '.join(names) + ' setting', name, known)}")

    def changed(config: SensorConfig) -> SensorConfig:
        own = {name: settings[name] for name in names.get(config.model.kind or "", ()) if name in settings}
        return replace(config, model=replace(config.model, settings={**config.model.settings, **own}))

    return list(map(changed, configs))
