"""The protocol libraries, which are installed as extras and imported on use."""

import importlib
import logging
from types import ModuleType

from embedsysid.errors import InputError

PACKAGES = {"modbus": "pymodbus", "opcua": "asyncua", "mqtt": "paho"}


def import_for(kind: str, module: str) -> ModuleType:
    """Import a module that needs the library of a kind of link."""
    if kind not in PACKAGES:
        return importlib.import_module(module)
    # The libraries would log a traceback for every retry, and asyncua the password when debugging.
    logging.getLogger(PACKAGES[kind]).setLevel(logging.CRITICAL + 1)
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"{kind} needs an extra ({error}). Install it with: pip install 'embedsysid[{kind}]'"
        ) from None
