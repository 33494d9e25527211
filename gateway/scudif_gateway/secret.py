"""Settings that are never shown, and that need not be written in the configuration."""

import os
from pathlib import Path
from typing import Annotated

from pydantic import BeforeValidator, SecretStr, ValidationInfo

from scudif_gateway.config_file import read_text
from scudif_media.errors import UsageError
from scudif_media.settings import beside_the_file


def _read_secret(value: object, info: ValidationInfo) -> object:
    """`{ env = "NAME" }` and `{ file = "PATH" }` stand for what is found there."""
    match value:
        case {"env": str(name), **more} if not more:
            if name not in os.environ:
                raise ValueError(f"the environment variable {name} is not set")
            return os.environ[name]
        case {"file": str(path), **more} if not more:
            try:
                return read_text(beside_the_file(Path(path), info)).rstrip("\n")
            except UsageError as error:
                raise ValueError(f"cannot read {error}") from None
        case dict():
            raise ValueError('must be text, { env = "NAME" } or { file = "PATH" }')
    return value


Secret = Annotated[SecretStr, BeforeValidator(_read_secret)]
