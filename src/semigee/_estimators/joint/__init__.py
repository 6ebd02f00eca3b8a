"""Mean-covariance regression (Leng, Zhang and Pan)."""
