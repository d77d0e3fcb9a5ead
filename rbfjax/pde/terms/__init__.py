"""What a problem says, before any scheme: its terms, conditions and data."""
