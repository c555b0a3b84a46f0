# The compiled kernel has the interface of the NumPy one.
from epagent.core.chart.numpy_window import Window as Window
from epagent.core.chart.numpy_window import add_grams as add_grams
from epagent.core.checks.numpy_checks import Aligner as Aligner
from epagent.core.checks.numpy_checks import Checks as Checks
from epagent.core.checks.numpy_deviation import Deviations as Deviations
from epagent.core.checks.numpy_deviation import worst_stretch as worst_stretch
from epagent.core.checks.numpy_examples import Comparer as Comparer
from epagent.core.checks.numpy_scorer import Scorer as Scorer
from epagent.core.checks.numpy_traits import Tracer as Tracer
