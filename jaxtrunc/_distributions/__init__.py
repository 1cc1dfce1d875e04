"""`Distribution`, the classes that a family extends, and the laws that are made of laws."""
