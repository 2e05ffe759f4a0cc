"""From pixels to star positions with their covariances."""
