"""FreeSWITCH beside a gateway. docs/freeswitch.md is the manual."""
