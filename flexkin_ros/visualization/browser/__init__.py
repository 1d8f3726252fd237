"""The scene in a web browser, served by viser."""
