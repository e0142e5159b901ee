"""Installs and upgrades Earmark's services. `firmware_configs/install.sh` starts it.

It runs on the system's Python and uses only the standard library, since it must work when no
installed version of Earmark does.
"""
