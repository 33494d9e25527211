"""The limit on a process's open files."""

import contextlib
import resource


def raise_file_limit() -> None:
    """The usual 1024 is too few: a call holds up to eight sockets, and a stack 1,000."""
    _, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with contextlib.suppress(ValueError, OSError):
        wanted = 0x10000 if hard == resource.RLIM_INFINITY else hard
        resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
