"""What the counts say: how many factors there are, which are noise, and how spatial each is."""
