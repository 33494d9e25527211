"""Iu-CS, on which we are the MSC: RANAP, mobility management, and the leg to a handset."""
