"""The BICC leg: call control (Q.1902), bearer control (Q.765.5) and codec negotiation (23.153)."""
