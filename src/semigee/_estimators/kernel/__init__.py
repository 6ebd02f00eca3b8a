"""The profile kernel estimators (Fan, Huang and Li; Lin and Carroll)."""
