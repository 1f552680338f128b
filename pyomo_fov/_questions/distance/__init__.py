"""How far is an iterate from the true optimum?"""
