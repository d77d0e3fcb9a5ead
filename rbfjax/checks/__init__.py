"""What the library refuses or warns about: inputs, failures, missing extras."""
