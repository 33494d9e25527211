"""Whether this installation has the codecs that calls need."""

import av

from scudif_media.audio import opencore
from scudif_media.audio.codecs import Decoder, Encoder
from scudif_media.audio.tones import SILENCE
from scudif_media.bearers import G711, Amr
from scudif_media.errors import UsageError
from scudif_media.video.codecs import ENCODERS


def check_codecs() -> list[str]:
    """Lines that say what was found. Raises UsageError that says what to install."""
    amr = opencore.backend()
    for codec in (Amr(), G711("alaw"), G711("ulaw")):
        Decoder().decode(Encoder().encode(SILENCE, codec))
    for name, encoder in ENCODERS.items():
        try:
            av.Codec(encoder, "w"), av.Codec(name.value, "r")
        except ValueError:
            raise UsageError(
                f"PyAV {av.__version__} was built without {encoder}: install its wheel with "
                "pip install --force-reinstall --only-binary av 'av<18.1.1'"
            ) from None
    return [f"AMR: {amr.name}", f"G.711, H.263, MPEG-4, H.264, VP8: PyAV {av.__version__}"]
