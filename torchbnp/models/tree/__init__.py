"""The cluster tree: groups of components, made from the model alone."""
