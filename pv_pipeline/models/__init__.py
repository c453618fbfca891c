"""One interface, one registry, one file a family."""
