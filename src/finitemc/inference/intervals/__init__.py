"""Which values do the data allow?"""
