"""Tables such as Delta's, whose folders keep dead files beside the live ones."""
