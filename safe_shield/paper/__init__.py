"""The programs of the source paper, on the set exactly as given and with no offset."""
