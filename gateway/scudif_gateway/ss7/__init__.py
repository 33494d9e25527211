"""What carries Iu and BICC: M3UA (RFC 4666) and SCCP (Q.713, Q.714)."""
