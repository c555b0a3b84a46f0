# The compiled kernel has the interface of the NumPy one.
from epagent.core.chart.numpy_window import Window as Window
from epagent.core.chart.numpy_window import add_grams as add_grams
from epagent.core.checks.numpy_kernel import Aligner as Aligner
from epagent.core.checks.numpy_kernel import Checks as Checks
from epagent.core.checks.numpy_kernel import Comparer as Comparer
from epagent.core.checks.numpy_kernel import Deviations as Deviations
from epagent.core.checks.numpy_kernel import Scorer as Scorer
from epagent.core.checks.numpy_kernel import Tracer as Tracer
from epagent.core.checks.numpy_kernel import worst_stretch as worst_stretch
