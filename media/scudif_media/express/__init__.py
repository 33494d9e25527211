"""The short way through a context, for as long as nothing happens in its call but media.

Nearly every packet follows the one before it, and holds good frames that the other peer takes. On
the ordinary way, most of what it costs is finding that out from two dozen objects. So while a
context rests, each direction is a lane of four small ones, made for just these two bearers:

    Inlet -> a reader -> (Decoding or Encoding) -> a writer -> Outlet

A lane turns down every other packet, having changed nothing. The context then wakes, which closes
its lanes, and takes the packet the ordinary way. Both ways put the same packets on the wire.
"""

from scudif_media.express.headers import Inlet
from scudif_media.express.lanes import Lanes

__all__ = ["Inlet", "Lanes"]
