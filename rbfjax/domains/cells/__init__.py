"""The simplices that fill a node set's domain, and its curved boundary."""
