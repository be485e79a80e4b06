"""Finds satellites and streams, which a fit leaves out."""
