"""What cells did not make themselves: the spill of their neighbors, and a background."""
