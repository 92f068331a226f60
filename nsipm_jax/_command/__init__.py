"""The `nsipm` command."""
