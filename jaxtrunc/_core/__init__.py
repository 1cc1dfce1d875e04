"""What every layer shares: the contract of hooks, coordinates, intervals, checks and pytrees."""
