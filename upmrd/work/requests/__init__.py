"""Work that can be split and paused at will."""
