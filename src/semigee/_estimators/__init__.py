"""A folder for each estimator."""
