"""General estimation: mixtures, filters, smoothers, robust fits and histogram smoothing.

Nothing here knows about neutrinos. SciPy and scikit-learn are imported inside the functions that
use them, which keeps the package cheap to import.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
