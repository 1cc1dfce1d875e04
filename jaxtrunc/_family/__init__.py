"""The `Family` that users subclass: its defaults, its closures and its compiled queries."""
