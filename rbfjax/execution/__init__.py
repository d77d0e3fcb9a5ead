"""Where and how arrays are worked on: batches, devices, host threads."""
