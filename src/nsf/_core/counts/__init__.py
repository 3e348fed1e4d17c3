"""The count matrix in blocks, wherever it lives, and the passes over it. It knows no space."""
