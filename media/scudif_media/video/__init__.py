"""Pictures: their bitstreams, their RTP payloads, and the bridge between two terminations."""

from scudif_media.video.assembler import PictureAssembler
from scudif_media.video.bitstream import QCIF, Header, describe
from scudif_media.video.bridge import Mode, VideoBridge
from scudif_media.video.codecs import mpeg4_configuration
from scudif_media.video.depacketiser import Depacketiser
from scudif_media.video.payloads import CODECS, Packetiser, want_for

__all__ = [
    "CODECS",
    "QCIF",
    "Depacketiser",
    "Header",
    "Mode",
    "Packetiser",
    "PictureAssembler",
    "VideoBridge",
    "describe",
    "mpeg4_configuration",
    "want_for",
]
