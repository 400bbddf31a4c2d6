"""`make mutate`: plants small faults in the code that guards, and sees whether its tests notice.

`mutants` makes the faults, `runner` tries each, and reasons.toml says why some may go unnoticed.
"""
