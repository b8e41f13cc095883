"""The CEC large-scale benchmark suites."""

from jaxcc.suites.suite2008 import cec2008
from jaxcc.suites.suite2010 import cec2010
from jaxcc.suites.suite2013 import cec2013

__all__ = ["cec2008", "cec2010", "cec2013"]
