"""`verify`: witnesses, which bound to try next, splitting and workers."""
