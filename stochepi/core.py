"""The modules under which pickles from release 0.1.0 look for their classes. Nothing else imports this.

A pickle names a class by its module. So a public class that moves leaves its old address here.
"""

import sys

from stochepi.model import model, problem
from stochepi.numerics import axes
from stochepi.system import policy

sys.modules["stochepi.core.axes"] = axes
sys.modules["stochepi.core.model"] = model
sys.modules["stochepi.core.policy"] = policy
sys.modules["stochepi.core.problem"] = problem
