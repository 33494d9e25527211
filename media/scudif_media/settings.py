"""What every section of the configuration is made of, and the [media] section."""

import ipaddress
from pathlib import Path
from typing import Annotated

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationInfo

Address = tuple[str, int]
"""An IP address and a port."""


def parse_address(text: str) -> Address:
    """Reads `127.0.0.1:5060`, `localhost:5060` or `[::1]:5060`."""
    host, colon, port = text.strip().rpartition(":")
    if not (colon and port.isascii() and port.isdigit() and int(port) <= 0xFFFF):
        raise ValueError(f"{text!r} is not HOST:PORT with a port up to 65535")
    return _ip_address(host.removeprefix("[").removesuffix("]")), int(port)


def format_address(address: Address) -> str:
    host, port = address
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def _ip_address(text: str) -> str:
    try:
        return str(ipaddress.ip_address("127.0.0.1" if text.lower() == "localhost" else text))
    except ValueError:
        raise ValueError(f"{text!r} is not an IP address") from None


def _host_port(value: object) -> object:
    if isinstance(value, tuple | list) and len(value) == 2:
        value = f"{value[0]}:{value[1]}"
    return parse_address(str(value))


def _port_range(ports: tuple[int, int]) -> tuple[int, int]:
    if not 1024 <= ports[0] <= ports[1] - 7 <= 0xFFFF - 7:
        raise ValueError("must be [first, last], at least 8 ports between 1024 and 65535")
    return ports


def beside_the_file(path: Path, info: ValidationInfo) -> Path:
    folder: Path = (info.context or {}).get("folder", Path())
    if "\0" in str(path):
        raise ValueError("a path cannot hold a NUL")
    try:
        return folder / path.expanduser()
    except RuntimeError:
        raise ValueError(f"{path.parts[0]} is nobody's home folder") from None


FilePath = Annotated[Path, AfterValidator(beside_the_file)]
"""A relative path starts from the folder of the file that names it."""
HostPort = Annotated[Address, BeforeValidator(_host_port)]
IpAddress = Annotated[str, AfterValidator(_ip_address)]

AnyCase = BeforeValidator(lambda value: value.strip().lower() if isinstance(value, str) else value)
"""Marks a choice among lower-case words, so that `UDP` is read as `udp`."""


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)


class MediaSettings(Section):
    address: IpAddress = "127.0.0.1"
    ports: Annotated[tuple[int, int], AfterValidator(_port_range)] = (20000, 29999)
    workers: int = Field(default=1, ge=1, le=256)
