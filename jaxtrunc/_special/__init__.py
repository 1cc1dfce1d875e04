"""Scalar functions that keep their digits where the textbook forms cancel."""
