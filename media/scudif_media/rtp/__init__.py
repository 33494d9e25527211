"""RTP sessions: numbering, ordering, timing, RTCP and telephone events."""
