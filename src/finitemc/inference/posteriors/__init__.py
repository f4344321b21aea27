"""What is the posterior?"""
