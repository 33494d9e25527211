"""What both generators start from: the PBX's address and the gateways', checked to be only that."""

import ipaddress
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from scudif_media.errors import UsageError
from scudif_media.settings import Address, format_address, parse_address


@dataclass(frozen=True)
class Trunk:
    listen: Address
    gateways: tuple[Address, ...]

    @classmethod
    def parse(cls, listen: str, gateways: Sequence[str]) -> "Trunk":
        own = read_address("--listen", listen)
        peers = (read_neighbour("--gateway", text, own) for text in gateways)
        return cls(own, tuple(dict.fromkeys(peers)))


def read_address(option: str, text: str) -> Address:
    """An address that a peer can be told: no wildcard, and no IPv6 zone, which is free text."""
    try:
        host, port = parse_address(text)
    except ValueError as error:
        raise UsageError(f"{option}: {error}") from None
    if not port or "%" in host or ipaddress.ip_address(host).is_unspecified:
        raise UsageError(f"{option}: {text!r} must be one IP address, with no zone, and a port")
    return host, port


def read_neighbour(option: str, text: str, listen: Address) -> Address:
    """An address that can be reached from `listen`."""
    address = read_address(option, text)
    there, here = ipaddress.ip_address(address[0]), ipaddress.ip_address(listen[0])
    if address == listen:
        raise UsageError(f"{option}: {text!r} is the --listen address")
    if there.version != here.version or (here.is_loopback and not there.is_loopback):
        raise UsageError(
            f"{option}: {text!r} cannot be reached from --listen {format_address(listen)}"
        )
    return address


def write_files(folder: Path, files: Mapping[str, str], secret: str = "") -> list[Path]:
    """The file named by `secret` is closed to everyone but its owner and group."""
    paths = []
    for name, text in files.items():
        path = folder / name
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            with path.open("w", encoding="utf-8") as file:
                if name == secret:
                    os.fchmod(file.fileno(), 0o640)
                file.write(text)
        except OSError as error:
            raise UsageError(f"--out: {error.filename or path}: {error.strerror}") from None
        paths.append(path)
    return paths
