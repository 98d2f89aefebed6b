"""Monte Carlo studies of particle methods. __init__.pyi lists the exports, which are kept for good.

Each is imported on first use, so that a model's file does not load Ray, Hydra or matplotlib.
"""

import lazy_loader

from smcstudy.files import hide_folders_named_as_libraries

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
hide_folders_named_as_libraries()
