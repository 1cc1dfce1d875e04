"""Quadrature, series and searches. They take functions, and know no family."""
