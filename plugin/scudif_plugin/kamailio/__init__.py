"""Kamailio in front of a pool of gateways. docs/kamailio.md is the manual."""
