"""Built-in arithmetic tasks, and a small model that learns them on one CPU core."""
