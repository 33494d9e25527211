"""SIP: a user agent for phones, PBXs and IMS, and its CLEARMODE variant for ISDN gateways."""
