"""ASN.1's aligned Packed Encoding Rules (X.691), for the types of H.245 and RANAP.

The definitions are pycrate's, and so is the form of values: a SEQUENCE is a dictionary, a CHOICE
or an open type a (name, value) pair, a BIT STRING a (number, length) pair, and NULL is 0. An
extension that the definitions lack is named `_ext_N`, and holds its octets.
"""

from scudif_media.per.definitions import compile_type

__all__ = ["compile_type"]
