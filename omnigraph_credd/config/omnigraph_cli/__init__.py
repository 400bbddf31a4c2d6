"""Keeps `config.yaml` readable for the `omnigraph` CLI, whose file it is as much as ours.

Up to 0.13 it has `servers`, and the CLI warns of each key that it does not know. From 0.14 it has
`targets`, and one unknown key refuses the whole file. So we read both forms, and keep keys of our
own in `credd.yaml`.

`config.newer` reads the newer form, and `config.newer_targets` writes its entries. Here, `refusals`
says what a release would refuse, and `setup` takes a home from one form to the other.
"""
