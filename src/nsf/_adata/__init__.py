"""Between AnnData and arrays: what goes into a fit, what comes out, and files."""
