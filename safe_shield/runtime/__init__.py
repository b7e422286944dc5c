"""`Shield` and its kernels: one state in, one action out."""
