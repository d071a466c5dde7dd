"""k-means that searches in the small space and finishes in the original one."""
