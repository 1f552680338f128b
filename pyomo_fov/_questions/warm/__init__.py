"""How many iterations does a solve need that starts where the last one ended?"""
