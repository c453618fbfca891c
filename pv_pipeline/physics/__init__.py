"""The earth, the sun, the clear sky and the PV plant."""
