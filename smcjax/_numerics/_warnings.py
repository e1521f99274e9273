"""The library's warnings."""


class SmcjaxWarning(Warning):
    """The base of the library's warnings: `warnings.simplefilter("error", sj.SmcjaxWarning)`."""


class WeightCollapseWarning(SmcjaxWarning, RuntimeWarning):
    """Weight degeneracy: some estimates rest on a handful of particles."""


class SamplerWarning(SmcjaxWarning, RuntimeWarning):
    """Draws from a posterior cannot be trusted: chains disagree, or the likelihood is too noisy."""


class ConvergenceWarning(SmcjaxWarning, UserWarning):
    """A fit, a plan or a search stopped short of its answer."""


class ModelWarning(SmcjaxWarning, UserWarning):
    """The model does not suit the method or the data."""


class DataWarning(SmcjaxWarning, UserWarning):
    """Data were read in a way that you may not expect."""


class PrecisionWarning(SmcjaxWarning, UserWarning):
    """Digits were lost to the floating-point type."""
