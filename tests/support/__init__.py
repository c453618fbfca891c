"""Made-up data and loopback servers for the tests."""
