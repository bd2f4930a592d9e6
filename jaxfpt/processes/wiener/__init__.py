"""The Wiener process between constant boundaries."""
