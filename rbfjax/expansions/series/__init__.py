"""Power series with exact derivatives."""
