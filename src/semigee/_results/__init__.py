"""What users are handed: fits, estimates and batches, with their tables and plots."""
