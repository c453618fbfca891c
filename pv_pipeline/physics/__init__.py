"""The sun, the clear sky and the PV plant."""
