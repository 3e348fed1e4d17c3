"""Gene sets that are over-represented among top genes."""
