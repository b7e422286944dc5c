"""The gentle start: data from a plant that has no shield yet, without leaving its limits."""
