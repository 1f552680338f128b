"""The questions that people put to `verify`: how many iterations, which setting, how far off."""
