"""Linear algebra that knows nothing of RBFs."""
