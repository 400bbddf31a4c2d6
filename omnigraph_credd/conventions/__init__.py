"""What the daemon and its clients must do alike: proxies, TLS, variables and text.

`omnigraph-cred token` and the git helper load `text` and `variables` on every run, so those two
import nothing slow.
"""
