"""The two families of error: what a peer did wrong, and what the user must put right."""


class ProtocolError(ValueError):
    """A peer's message is broken. It is answered or dropped, and harms no other call."""


class UsageError(Exception):
    """A file, setting or installation is wrong. The text is one line that names the cause."""
