"""The `Family` contract, and one file for each family."""
