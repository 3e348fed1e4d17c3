"""Threads, compilation, memory, files and array plumbing. It knows no statistics."""
