"""IES TM-21: lumen maintenance life from an LM-80 test."""
