"""Luminosity functions per kinematic component from star counts and proper motions.

    import surveylf

    result = surveylf.run("tyc2.dat.*", mag_range=(4, 10.5), min_latitude=20, out="result")

The public names are listed once, in __init__.pyi, where type checkers and editors see them too.
Each is imported on first use, so importing this package is immediate.
"""

import lazy_loader

__version__ = "0.3.0"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
