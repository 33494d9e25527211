"""Simulated handsets, RNCs, MSCs and phones, and tools to look at what they did."""
