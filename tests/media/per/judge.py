"""pycrate's own codec as the judge of ours, and random values to put before both."""

import contextlib

from pycrate_asn1dir import H245, RANAP
from pycrate_asn1rt.asnobj import ASN1Obj
from pycrate_asn1rt.codecs import ASN1CodecPER

PDUS = {
    "h245": H245.MULTIMEDIA_SYSTEM_CONTROL.MultimediaSystemControlMessage,
    "ranap": RANAP.RANAP_PDU_Descriptions.RANAP_PDU,
}
ALPHABETS = {"NumericString": " 0123456789", "BMPString": "aé€"}


class Recursive(Exception):
    """pycrate keeps a value in its type's object, and so garbles a type within itself."""


@contextlib.contextmanager
def cured(protocol):
    """pycrate pads for a SEQUENCE's extension before it has written the bitmap that comes first.
    RANAP's open types take the same way and need the padding, but it has no such extensions."""
    original, fullname = vars(ASN1CodecPER)["encode_unconst_open"], ASN1Obj.fullname

    def encode_extension(extension):
        ASN1CodecPER._off.append(0)
        fields = original.__func__(ASN1CodecPER, extension)
        ASN1CodecPER._off.pop()
        return fields

    if protocol == "h245":
        ASN1CodecPER.encode_unconst_open = encode_extension
    ASN1Obj.fullname = lambda obj: obj._name  # in a recursive type, its parents never end
    try:
        yield PDUS[protocol]
    finally:
        ASN1CodecPER.encode_unconst_open, ASN1Obj.fullname = original, fullname
        ASN1CodecPER._off.clear()


def encode(protocol, value):
    with cured(protocol) as pdu:
        return pdu.to_aper(value)


def decode(protocol, octets):
    with cured(protocol) as pdu:
        pdu.from_aper(octets)
        return pdu.get_val()


def random_value(definition, rng, around=()):
    """Raises Recursive."""

    def inner(component):
        if id(component) in around:
            raise Recursive
        return random_value(component, rng, (*around, id(component)))

    kind, parts = definition.TYPE, definition._cont
    match kind:
        case "SEQUENCE":
            return _sequence(definition, rng, inner)
        case "CHOICE":
            name = rng.choice(list(parts))
            return name, inner(parts[name])
        case "SEQUENCE OF" | "SET OF":
            return [inner(parts) for _ in range(_size(definition, rng, 2))]
        case "NULL":
            return 0
        case "BOOLEAN":
            return rng.random() < 0.5
        case "INTEGER":
            return _integer(definition._const_val, rng)
        case "ENUMERATED":
            return rng.choice(list(parts))
        case "BIT STRING":
            size = _size(definition, rng, 170)
            return rng.getrandbits(size), size
        case "OCTET STRING":
            return rng.randbytes(_size(definition, rng, 140))
        case "OBJECT IDENTIFIER":
            arcs = (rng.getrandbits(rng.randrange(20)) for _ in range(rng.randrange(5)))
            return rng.randrange(3), rng.randrange(40), *arcs
    alphabet = definition._const_alpha.root if definition._const_alpha else ALPHABETS.get(kind)
    return "".join(rng.choices(alphabet or "az09 #", k=_size(definition, rng, 9)))


def _sequence(definition, rng, inner):
    parts, value = definition._cont, {}
    table = next((part._const_tab for part in parts.values() if part.TYPE == "OPEN_TYPE"), None)
    row = {}
    if table is not None:
        rows = [*table._val.root, *(table._val.ext or ())]
        columns = [part._const_tab_id for part in parts.values()]
        rows = [row for row in rows if all(column in row for column in columns)]
        if not rows:
            raise Recursive
        row = rng.choice(rows)
    for name, part in parts.items():
        if row and part.TYPE == "OPEN_TYPE":
            kind = row[part._const_tab_id]
            value[name] = kind._typeref.called[1] if kind._typeref else kind.TYPE, inner(kind)
        elif row:
            value[name] = row[part._const_tab_id]
        elif name in definition._root_mand:
            value[name] = inner(part)
        elif rng.random() < 0.4:
            with contextlib.suppress(Recursive):
                value[name] = inner(part)
    return value


def _size(definition, rng, span):
    limits = definition._const_sz
    if not limits:
        return rng.randint(0, span)
    most = limits.ub + (limits.ext is not None and span // 8)
    return rng.choice([limits.lb, rng.randint(limits.lb, min(most, limits.lb + span))])


def _integer(limits, rng):
    any_size = rng.getrandbits(rng.randrange(34))
    if not limits or (limits.ext is not None and rng.random() < 0.3):
        return rng.choice([any_size, -any_size])
    if limits.ub is None:
        return limits.lb + any_size
    return rng.choice([limits.lb, limits.ub, min(limits.lb + any_size, limits.ub)])
