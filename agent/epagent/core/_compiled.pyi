# The compiled kernel has the interface of the NumPy one.
from epagent.core.numpy_checks import Aligner as Aligner
from epagent.core.numpy_checks import Checks as Checks
from epagent.core.numpy_checks import Scorer as Scorer
from epagent.core.numpy_window import Window as Window
from epagent.core.numpy_window import add_grams as add_grams
from epagent.core.numpy_window import fill_normal as fill_normal
