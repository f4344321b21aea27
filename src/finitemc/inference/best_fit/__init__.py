"""Where is the best fit, what does it predict, and is it any good?"""
