"""Does the promise hold on the true plant?"""
