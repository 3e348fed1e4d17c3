"""Files: text as people save it, and AnnData as others can open it."""
