"""What would other experiments give?"""
