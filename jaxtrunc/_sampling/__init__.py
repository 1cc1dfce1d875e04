"""Envelopes, the rejection loop, and draws by inversion."""
