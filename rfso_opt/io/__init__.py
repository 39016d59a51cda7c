"""The result store and the readers of users' files."""
