"""The laws that users hold."""
