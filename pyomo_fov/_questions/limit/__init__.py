"""How many iterations does it take to meet a tolerance?"""
