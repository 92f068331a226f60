"""One structure's whole solve: prepare, iterate, verify, differentiate."""
