"""Which plants and logs get a shield, and how much room does it leave?"""
