"""The bench as a program or a pytest suite uses it. docs/testing.md describes the arguments."""

import asyncio
import math
import os
from collections.abc import Callable, Iterable
from contextlib import AsyncExitStack
from pathlib import Path
from random import SystemRandom
from typing import TYPE_CHECKING, Self

from scudif_gateway.sip import identity
from scudif_lab.bench.faults import read_faults
from scudif_lab.bench.results import Result, Verdict
from scudif_lab.bench.scenario import Scenario, select
from scudif_lab.bench.target import TRANSPORTS, Access, Target, read_address
from scudif_lab.processes import free_addresses
from scudif_media.errors import UsageError
from scudif_media.settings import format_address

if TYPE_CHECKING:
    from scudif_lab.bench.endpoints import Endpoint

PASSWORD_VARIABLE = "SCUDIF_PASSWORD"
_CS_KINDS = ("iu", "bicc", "clearmode")


class Bench:
    """A gateway and a 3G party, which run while the `with` block does.

    Bad arguments raise UsageError. Entering raises Failure if the endpoint cannot be found or
    registered with.
    """

    def __init__(
        self,
        target: str | None = None,
        *,
        cs: str = "iu",
        transport: str | None = None,
        listen: str | None = None,
        proxy: str | None = None,
        ca: str | os.PathLike[str] | None = None,
        user: str | None = None,
        password: str | None = None,
        register: bool = False,
        wait: bool = False,
        baresip: str | None = None,
        control: str | None = None,
        prompt: bool = False,
        faults: Iterable[str] = (),
        patience: float = 30.0,
    ) -> None:
        uri = None if target is None else Target.parse(target)
        hop = None if proxy is None else Target.parse(proxy, "--proxy")
        stated = [each.transport for each in (hop, uri) if each and each.transport]
        self._access = access = Access(
            target=uri,
            proxy=hop,
            listen=None if listen is None else read_address(listen, "--listen"),
            transport=(transport or next(iter(stated), "udp")).lower(),
            ca=None if ca is None else Path(ca),
            user=user,
            password=os.environ.get(PASSWORD_VARIABLE) if user and password is None else password,
            register=register,
        )
        self.cs, self._waits, self._patience = cs.lower(), wait, patience
        self._baresip = None if baresip is None else read_address(baresip, "--baresip")
        self._control, self._prompt, self._faults = control, prompt, read_faults(faults)
        self._built_in = uri is None and not wait
        means = (baresip is not None) + (control is not None) + prompt
        _refuse(self.cs not in _CS_KINDS, f"--cs must be one of {', '.join(_CS_KINDS)}")
        _refuse(self.transport not in TRANSPORTS, "--transport must be udp, tcp or tls")
        _refuse(not 0 < patience < math.inf, "--patience must be a time above 0")
        _refuse(means > 1, "choose one of --baresip, --control and --prompt")
        _refuse(means and self._built_in, "--baresip, --control and --prompt need a --target")
        _refuse(self._faults and not self._built_in, "--fault is for the built-in phone")
        remote = register or hop or self.transport == "tls"
        _refuse(remote and not uri, "--register, --proxy and TLS need a --target")
        _refuse((register or password) and not user, "--register and a password need --user")
        lacking = f"--user needs a password, in {PASSWORD_VARIABLE} or --password-file"
        _refuse(user and access.password is None, lacking)
        self._stranger = None if self._built_in else self._make_stranger()
        self.results: list[Result] = []
        self.address = ""
        """The URI at which the endpoint can call the 3G party, once the bench runs."""
        self._given_up = ""

    @property
    def subject(self) -> str:
        """What is under test, in words."""
        if self._built_in:
            faults = ", ".join(sorted(self._faults))
            return f"the built-in phone with {faults}" if faults else "the built-in phone"
        return str(self._access.target or "the endpoint that calls")

    @property
    def transport(self) -> str:
        return self._access.transport

    def __enter__(self) -> Self:
        self._runner, self._cleanup = asyncio.Runner(), AsyncExitStack()
        try:
            self._runner.run(self._start())
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *error: object) -> None:
        with self._runner:
            self._runner.run(self._cleanup.aclose())

    def run(
        self,
        scenario: Scenario | str | os.PathLike[str],
        on_step: Callable[[str], None] = lambda step: None,
    ) -> Result:
        """Plays a built-in scenario or a file."""
        if not isinstance(scenario, Scenario):
            scenario, *more = select([scenario])
            if more:
                raise UsageError(f"that is {len(more) + 1} scenarios, and `run` plays one")
        if self._given_up:
            result = Result(scenario, Verdict.SKIPPED, f"not run: {self._given_up}")
        else:
            result = self._runner.run(self._director.play(scenario, lambda s: on_step(str(s))))
            self._given_up = self._director.unreachable
        self.results.append(result)
        return result

    def write_report(self, folder: str | os.PathLike[str]) -> Path:
        """Writes report.html and a capture for each scenario so far. Returns the page's path."""
        from scudif_lab.bench import report

        return report.write(Path(folder), self.results, self.subject, self.cs, self.transport)

    def _make_stranger(self) -> "Endpoint":
        from scudif_lab.bench.endpoints import BaresipPort, Command, Endpoint, Person

        if self._baresip:
            return BaresipPort(self._baresip)
        if self._control is not None:
            return Command(self._control, self._patience)
        return Person(self._patience) if self._prompt else Endpoint()

    async def _start(self) -> None:
        spare, *link = free_addresses(3)
        sip, target = self._access.settings(spare), self._access.target

        # The codecs and RANAP take seconds to load, which a mistake need not wait for.
        from scudif_lab.bench.live import LiveStage
        from scudif_lab.bench.phone import USER, Phone
        from scudif_lab.bench.stage import NUMBER
        from scudif_lab.bench.steps import Director
        from scudif_lab.bench.trial import Circumstances

        endpoint = self._stranger or Phone(spare, sip, self._faults, SystemRandom())
        stage = LiveStage(self.cs, sip, target.user if target else USER, (link[0], link[1]))
        self.address = identity.uri(NUMBER, format_address(sip.listen))
        if target and sip.registration and sip.username:
            self.address = identity.uri(sip.username.partition("@")[0], target.domain)
        if sip.transport == "tcp":
            self.address += ";transport=tcp"
        given = Circumstances(address=self.address, waits=self._waits, patience=self._patience)
        self._director = Director(stage, endpoint, given)
        await self._cleanup.enter_async_context(endpoint.running())
        await self._cleanup.enter_async_context(stage.running())


def _refuse(mistaken: object, cause: str) -> None:
    if mistaken:
        raise UsageError(cause)
