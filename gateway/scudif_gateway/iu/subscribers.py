"""Who may call and be called: the HLR's, those in the configuration or, in an open lab, anybody."""

from scudif_gateway.iu.settings import IuSettings, Subscriber
from scudif_gateway.mm.vlr import Vlr

LAB_NETWORK = "00101"
"""The country and network codes of a test network."""
_LAB_DIGITS = 10


def lab_imsi(number: str) -> str:
    digits = "".join(filter(str.isdigit, number))
    return LAB_NETWORK + digits.zfill(_LAB_DIGITS)[-_LAB_DIGITS:]


def lab_number(imsi: str) -> str:
    return str(int(imsi[-_LAB_DIGITS:]))


class Subscribers:
    """Beside an HLR, the configuration only says what services a subscriber has."""

    def __init__(self, settings: IuSettings, vlr: Vlr) -> None:
        self.open_lab = not (settings.subscribers or settings.hlr)
        self._has_hlr = settings.hlr is not None
        self._vlr = vlr
        self._by_imsi = {each.imsi: each for each in settings.subscribers}
        self._by_number = {
            number.lstrip("+"): each for each in settings.subscribers for number in each.numbers
        }

    def with_imsi(self, imsi: str) -> Subscriber | None:
        configured = self._by_imsi.get(imsi)
        if not (self.open_lab or self._has_hlr):
            return configured
        subscriber = configured or Subscriber(imsi=imsi, number=lab_number(imsi))
        if self.open_lab:
            return subscriber
        registration = self._vlr.with_imsi(imsi)
        if registration is None:
            return None
        return subscriber.model_copy(update={"number": registration.number})

    def with_number(self, number: str) -> Subscriber | None:
        """A number is found with its `+` or without."""
        return self.known_by(number) or (
            self.with_imsi(lab_imsi(number)) if self.open_lab else None
        )

    def known_by(self, number: str) -> Subscriber | None:
        """The one who has registered with this number, or is configured with it."""
        # Where the configuration gives the numbers, a stored registration may have an old one.
        if (self.open_lab or self._has_hlr) and (registration := self._vlr.with_number(number)):
            return self.with_imsi(registration.imsi)
        return self._by_number.get(number.lstrip("+"))

    def is_absent(self, imsi: str) -> bool:
        registration = self._vlr.with_imsi(imsi)
        return not registration.attached if registration else self._has_hlr
