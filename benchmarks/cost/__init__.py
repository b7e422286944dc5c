"""What does a shield cost in time and memory?"""
