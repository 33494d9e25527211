"""Call control of TS 24.008, for the network and for the mobile station."""
