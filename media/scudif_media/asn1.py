"""What pycrate needs before it may be shown a peer's octets."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

from pycrate_asn1rt.asnobj import ASN1Obj
from pycrate_asn1rt.codecs import ASN1CodecPER

logging.getLogger("pycrate").setLevel(logging.ERROR)  # or each unknown element is a line
_fullname = ASN1Obj.fullname


@contextmanager
def contained() -> Iterator[None]:
    """Makes a failure in the PER codec end, and leave nothing behind."""
    depth = len(ASN1CodecPER._off)
    # To name a fault, pycrate walks up the parents, which in a recursive type never end.
    ASN1Obj.fullname = lambda obj: obj._name
    try:
        yield
    finally:
        ASN1Obj.fullname = _fullname
        del ASN1CodecPER._off[depth:]  # a failure leaves its own there
