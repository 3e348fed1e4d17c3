"""Locations, kernels, trends and what every spatial field shares. It knows no counts."""
