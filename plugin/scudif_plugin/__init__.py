"""Integration with Kamailio and FreeSWITCH."""
