"""Mobility management (24.008 4): its messages, the register of handsets, and the HLR."""
