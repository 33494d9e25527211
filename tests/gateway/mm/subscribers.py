"""Whom the tests' HLRs know."""

K, OPC = bytes(range(16)), bytes(range(16, 32))
ALICE, BOB, STRANGER = "001010000000001", "001010000000002", "001010000000009"
NUMBERS = {ALICE: "7001", BOB: "7002"}
"""They are not what an open lab would make of the IMSIs."""
