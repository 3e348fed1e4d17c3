"""A single-cell reference: its types as the factors of a fit, and as names for the factors of another."""
