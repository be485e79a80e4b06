"""What is written beside fit.h5. docs/formats.md describes each file."""
