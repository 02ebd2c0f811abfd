"""From a case file to a validated, immutable `Case`."""
