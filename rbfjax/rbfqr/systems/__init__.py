"""The linear systems of the paths: the saddle-point system, and changes of basis."""
