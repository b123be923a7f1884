"""What tables and grids share: options, limits, names, dates and values."""
