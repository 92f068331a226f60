"""One file a cone, and their product."""
