"""Which value of a setting is best?"""
