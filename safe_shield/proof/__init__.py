"""What a certificate holds, its recheck, and its file format."""
