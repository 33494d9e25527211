"""The operator's web page. It is a client of Redis, so it shows every node."""
