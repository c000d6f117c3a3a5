"""What every layer uses: errors, limits, checks, calls, layouts, and help with XLA."""
