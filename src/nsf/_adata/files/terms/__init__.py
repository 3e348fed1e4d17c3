"""Gene sets, ontologies and their annotations."""
