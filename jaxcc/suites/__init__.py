from jaxcc.suites.suite2008 import cec2008
