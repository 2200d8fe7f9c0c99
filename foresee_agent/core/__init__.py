"""The pure controller, and running it for one episode or for a batch."""
