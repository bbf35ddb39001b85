"""The Python interface. Import its names from `smpca_cli`."""
