"""The functions on which operators act: translates of a kernel, and terms of its expansions."""
