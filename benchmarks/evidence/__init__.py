"""The simulation studies behind the tables in docs/evidence. Run `make studies`."""
