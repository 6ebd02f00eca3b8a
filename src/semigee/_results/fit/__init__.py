"""The class `Fit`, a part for each kind of request."""
