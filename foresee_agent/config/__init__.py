"""Reading and checking configuration, and stored files."""
