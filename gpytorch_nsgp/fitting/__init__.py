"""What ``fit`` does around the estimation: its checks, the transform, and the local and variational methods."""
