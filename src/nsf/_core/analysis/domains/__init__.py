"""Regions of the tissue, from the factors."""
