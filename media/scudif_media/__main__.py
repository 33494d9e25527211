"""`python -m scudif_media FD`: a media worker, as `service.Workers` starts it."""

import logging
import signal
import socket
import sys
from collections.abc import Callable

from scudif_media.frames import LocalParty
from scudif_media.logs import log_to_stderr


def main(local: Callable[[str], LocalParty] | None = None) -> int:
    if len(sys.argv) != 2 or not sys.argv[1].isdigit():
        print("scudif_media is started by scudif run, not by hand", file=sys.stderr)
        return 2
    # Signals to the whole group are for the parent, which ends the calls first and us after.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    log_to_stderr(logging.WARNING)

    import uvloop

    from scudif_media.worker import Worker

    uvloop.run(Worker(local).run(socket.socket(fileno=int(sys.argv[1]))))
    return 0


if __name__ == "__main__":
    sys.exit(main())
