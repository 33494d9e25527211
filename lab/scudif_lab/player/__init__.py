"""The people at the ends of a simulated call: what they send, and a verdict on what they get."""

from scudif_lab.player.echo import Echo
from scudif_lab.player.files import read_png, read_wav, to_png, write_recording, write_wav
from scudif_lab.player.identity import HANDSET, OTHER, PHONE, Identity
from scudif_lab.player.picture import Seen, draw, judge_pictures
from scudif_lab.player.player import Player, Sent
from scudif_lab.player.sound import Heard, judge_sound, tune

__all__ = [
    "HANDSET",
    "OTHER",
    "PHONE",
    "Echo",
    "Heard",
    "Identity",
    "Player",
    "Seen",
    "Sent",
    "draw",
    "judge_pictures",
    "judge_sound",
    "read_png",
    "read_wav",
    "to_png",
    "tune",
    "write_recording",
    "write_wav",
]
