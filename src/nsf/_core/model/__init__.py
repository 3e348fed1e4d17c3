"""What is fitted, to what, and the finished fit, whichever method makes it."""
