"""Imports of optional libraries, which say what to install when they fail."""

from importlib import import_module
from typing import Any

from saeframe.errors import SaeError


class MissingExtraError(SaeError, ImportError):
    """An optional library is not installed."""


def optional(module: str, extra: str, purpose: str) -> Any:
    try:
        return import_module(module)
    except ImportError as error:
        library = module.partition(".")[0]
        raise MissingExtraError(
            f"{purpose} needs {library}. Install saeframe[{extra}], or run: pip install {library}"
        ) from error
