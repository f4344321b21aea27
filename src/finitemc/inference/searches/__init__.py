"""Is there a signal, how large can it be, and what limits the answer?"""
