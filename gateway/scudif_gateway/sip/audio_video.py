"""How a phone's SDP shows the mode: multimedia is a live video line beside the audio."""

import re
from collections.abc import Sequence
from dataclasses import replace

from scudif_gateway.events import Mode, Service
from scudif_gateway.sip import formats, preconditions
from scudif_gateway.sip.negotiation import Codecs, Exchange, Negotiator
from scudif_gateway.sip.sdp import Format, Lines, Media
from scudif_gateway.sip.settings import SipSettings
from scudif_media.bearers import RtpBearer, StreamMode, VideoFormat, VideoStream

VIDEO_BANDWIDTH = 48
"""In kbit/s: what a 64 kbit/s bearer has left beside AMR."""
_FEEDBACK = {"nack pli": "pli", "ccm fir": "fir", "ccm tmmbr": "tmmbr"}


class AudioVideo(Negotiator[SipSettings]):
    def names(self, kind: str) -> Sequence[str]:
        if kind != "video":
            return super().names(kind)
        names: list[str] = list(self.settings.video_codecs)
        if "h264" in names:  # some phones have only packetization mode 0
            names.insert(names.index("h264") + 1, "h264-single-nal")
        return names

    def modes_in(self, offer: Lines) -> tuple[Mode, ...]:
        if not self.usable(offer, "audio"):
            return ()
        return (Mode.MULTIMEDIA, Mode.SPEECH) if self._has_video(offer) else (Mode.SPEECH,)

    def service(self, modes: tuple[Mode, ...], codecs: Codecs) -> Service:
        # SDP cannot say "speech now, video perhaps later", so every phone counts as having both.
        both = (modes[0], modes[0].other) if self.settings.video_codecs else (Mode.SPEECH,)
        return Service(modes=both, codecs=tuple(codecs))

    def offered_lines(self, modes: tuple[Mode, ...], codecs: Codecs) -> list[Media]:
        audio = self.line_to_offer("audio", self.speech_to_offer(codecs))
        candidates = [formats.FORMATS[name] for name in self.names("video")]
        if modes[0] is Mode.SPEECH or not candidates:
            return [audio]
        video = self.line_to_offer("video", self.preferred(candidates, "video"))
        feedback = tuple(("*", kind) for kind in _FEEDBACK)
        return [audio, replace(video, bandwidth=VIDEO_BANDWIDTH, feedback=feedback)]

    def answered_lines(self, offer: Lines, mode: Mode, codecs: Codecs) -> list[Media]:
        audio, video = self.usable(offer, "audio"), self.usable(offer, "video")
        assert audio
        lines = [self.line_to_answer(audio, self.speech_to_answer(audio, codecs))]
        # An inactive line is answered in kind, not refused, so that the peer can wake it later.
        if video and (mode is Mode.MULTIMEDIA or not self._has_video(offer)):
            chosen = self.preferred(self.known(video), "video")[0]
            line = self.line_to_answer(video, [formats.ours(chosen)])
            feedback = tuple(("*", kind) for kind in _feedback(video, chosen))
            line = replace(line, bandwidth=VIDEO_BANDWIDTH, feedback=feedback)
            lines.append(_with_avpf(line, video))
        return lines

    def mode_of(self, exchange: Exchange) -> Mode | None:
        if not self.pairs(exchange, "audio"):
            return None
        live = self.pairs(exchange, "video") and self._has_video(exchange.remote.lines)
        return Mode.MULTIMEDIA if live else Mode.SPEECH

    def bearer(self, exchange: Exchange, mode: Mode) -> RtpBearer:
        audio, lines = self.speech(exchange), self.both(exchange, "video")
        pairs = self.pairs(exchange, "video")
        if mode is Mode.SPEECH or not (lines and pairs):
            return RtpBearer(audio=audio)
        theirs = pairs[0][1]
        video = VideoStream(
            **self.stream(*lines, pairs[0]),
            format=VideoFormat(theirs.name),
            fmtp=theirs.fmtp,
            feedback=tuple(_FEEDBACK[kind] for kind in _feedback(lines[1], theirs)),
        )
        return RtpBearer(audio=audio, video=video)

    def _has_video(self, lines: Lines) -> bool:
        """An inactive line starts no video. It pauses video that runs, or by setting ends it."""
        audio, video = self.usable(lines, "audio"), self.usable(lines, "video")
        if video is None or video.direction is not StreamMode.INACTIVE:
            return video is not None
        if not preconditions.met(video):  # it only waits for its bearer (TS 24.229 6.1.2)
            return True
        on_hold = audio is not None and audio.direction is not StreamMode.SENDRECV
        return self.mode is Mode.MULTIMEDIA and (on_hold or self.settings.inactive_video == "pause")


def _feedback(media: Media, format_: Format) -> list[str]:
    stated = {kind for number, kind in media.feedback if number in ("*", str(format_.number))}
    return [kind for kind in _FEEDBACK if kind in stated]


def _with_avpf(answer: Media, offer: Media) -> Media:
    """Takes up AVPF where it is offered as a potential configuration (RFC 5939), as ViLTE does."""
    wanted, text = f"{offer.protocol}F", "\n".join(offer.attributes)
    for first, protocols in re.findall(r"(?m)^tcap:([0-9]{1,9}) (.+)$", text):
        if wanted in protocols.split():
            transport = int(first) + protocols.split().index(wanted)
            if match := re.search(rf"(?m)^pcfg:([0-9]+) t={transport}$", text):
                attributes = (f"acfg:{match[1]} t={transport}", *answer.attributes)
                return replace(answer, protocol=wanted, attributes=attributes)
    return answer
