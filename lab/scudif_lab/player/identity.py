"""What tells one end's sound and picture from another's."""

from dataclasses import dataclass

from scudif_media.video.drawing import Colour


@dataclass(frozen=True)
class Identity:
    notes: tuple[int, ...]
    """The tune, in Hz. No note is near another tune's, or near ringing tone (400 to 480 Hz)."""
    ground: Colour
    corners: tuple[Colour, Colour]
    """The top left and top right of the picture."""


HANDSET = Identity((523, 659, 784, 659), (10, 115, 120), ((250, 210, 50), (220, 60, 160)))
PHONE = Identity((988, 880, 587, 880), (185, 85, 25), ((60, 110, 250), (80, 220, 90)))
OTHER = Identity((1047, 1175, 1319, 1175), (105, 55, 170), ((80, 220, 90), (250, 210, 50)))
IDENTITIES = (HANDSET, PHONE, OTHER)
