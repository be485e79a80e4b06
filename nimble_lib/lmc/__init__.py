"""The correction for the Large Magellanic Cloud. docs/lmc.md derives it."""
