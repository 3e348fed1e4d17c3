"""What goes with being near other cells, or near a border."""
