"""Between AnnData and arrays: checked input, result slots and the stored format."""
