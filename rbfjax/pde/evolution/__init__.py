"""The method of lines: diagnosis of unstable eigenvalues, and their cures."""
