"""Where a call goes: the route with the longest prefix of its number."""

from collections.abc import Sequence
from typing import Annotated

from pydantic import Field

from scudif_media.settings import AnyCase, HostPort, Section

Number = Annotated[str, Field(pattern=r"^\+?[0-9*#]*$", max_length=32)]


class Route(Section):
    prefix: Number = ""
    source: Annotated[str | None, AnyCase] = Field(default=None, alias="from")
    to: Annotated[str, AnyCase]
    peer: HostPort | None = None
    strip: int = Field(default=0, ge=0)
    prepend: Number = ""
    rate_limit: int | None = Field(default=None, ge=28800)
    modem: bool = False
    subscribers_only: bool = False
    """It takes only the numbers of handsets that the `to` stack knows."""

    def rewrite(self, number: str) -> str:
        return self.prepend + number[self.strip :]


def find_route(routes: Sequence[Route], source: str, number: str) -> Route | None:
    """Among equal prefixes, a route that names the source wins, and then the earlier one.

    A route that names no source never turns a call back to where it came from.
    """
    matching = [
        route
        for route in routes
        if number.startswith(route.prefix)
        and (route.source == source if route.source else route.to != source)
    ]
    return max(matching, key=lambda route: (len(route.prefix), bool(route.source)), default=None)
