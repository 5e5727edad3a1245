"""The models that a node can hold, all behind the protocol in `base`."""
