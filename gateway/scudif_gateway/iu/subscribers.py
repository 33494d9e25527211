"""Who may call and be called: those in the configuration or, in an open lab, anybody."""

from collections.abc import Sequence

from scudif_gateway.iu.settings import Subscriber

LAB_NETWORK = "00101"
"""The country and network codes of a test network."""
_LAB_DIGITS = 10


def lab_imsi(number: str) -> str:
    digits = "".join(filter(str.isdigit, number))
    return LAB_NETWORK + digits.zfill(_LAB_DIGITS)[-_LAB_DIGITS:]


def lab_number(imsi: str) -> str:
    return str(int(imsi[-_LAB_DIGITS:]))


class Subscribers:
    def __init__(self, subscribers: Sequence[Subscriber]) -> None:
        self.open_lab = not subscribers
        self._by_imsi = {each.imsi: each for each in subscribers}
        self._by_number = {
            number.lstrip("+"): each for each in subscribers for number in each.numbers
        }

    def with_imsi(self, imsi: str) -> Subscriber | None:
        if self.open_lab:
            return Subscriber(imsi=imsi, number=lab_number(imsi))
        return self._by_imsi.get(imsi)

    def with_number(self, number: str) -> Subscriber | None:
        """A number is found with its `+` or without."""
        if self.open_lab:
            return self.with_imsi(lab_imsi(number))
        return self._by_number.get(number.lstrip("+"))
