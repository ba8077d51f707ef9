"""The linear programme and its solver. No I/O and no clock."""
