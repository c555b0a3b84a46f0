"""The numbers that were chosen by trying them on real recordings. They are not public.

A model stores the tuning that it was fitted with, so a new tuning changes no stored baseline's verdicts.
An experiment passes its own: `Detector.fit(cycles, _tuning=replace(CURRENT, tail=1e-4))`.

The few numbers that are compiled into the C kernel are not here. checks/numpy_kernel.py has their twins.
"""

import msgspec


class Tuning(msgspec.Struct, frozen=True, kw_only=True):
    """Every tuned number of fitting, judging and teaching.

    A model that was stored without a field gets its default. So where judging or teaching reads a field, its
    default must keep the behaviour of release 0.2.0. Change CURRENT instead.
    """

    # The length to which cycles are stretched (learning.py)
    most_samples: int = 512
    # Cycles that vary in length or timing share no exact grid, and their finest detail does not repeat.
    most_samples_if_stretched: int = 128

    # Alignment and the normal curves (checks/fitting.py)
    wide_band: float = 0.15  # the share of the cycle by which a phase may be early or late
    narrow_band: float = 0.02  # the same, for a sensor that only has a sharp step
    worth_aligning: float = 0.25  # a sensor gets the wide band if that leaves less than this of its variance
    step_share: float = 0.25  # a sharp step is larger than this share of the sensor's swing
    step_ratio: float = 10.0  # and this many times its noise and its other changes
    least_spread: float = 0.003  # as a share of a sensor's swing
    pooling: float = 0.5  # how far each place's variance is drawn toward the sensor's mean variance

    # The limits of the checks (checks/limits.py)
    tail: float = 1e-5  # the chance that a good cycle is past one limit, if that measure is Gaussian
    most_wander: float = 3.0  # the most by which drift in the baseline widens a limit

    # The floors under those limits
    noise_sigmas: float = 6.5  # for a mean over the cycle
    peak_sigmas: float = 7.5  # for the largest of many values
    trivial_steps: float = 1.5  # of a sensor's resolution
    trivial_share: float = 0.05  # of the duration, and of the cycle for timing
    rougher: float = 2.0  # times the normal noise
    smoother: float = 10.0  # times less than the normal noise
    flat_share: float = 0.15  # a sensor is stuck only after this share of the cycle
    flat_readings: int = 10  # and this many equal readings

    # The EP chart (checks/shape.py)
    chart_profiles: int = 20  # more would cost time in every cycle, and show nothing more
    weakest_shape: float = 0.5  # the variance of the mean profile over that of the noise

    # Bad cycles among those that are learned (checks/screening.py and learning.py)
    typical_share: float = 0.75  # the trial model is fitted to this share of the cycles
    never_typical: float = 5.0  # and to none that is this many times further from the others than is usual
    trial_trim: float = 0.15  # the share of cycles at each end of a measure that cannot move a trial limit
    learned_up_to: float = 3.0  # a cycle with a higher score by the trial model is not learned
    doubtful_share: float = 0.25  # with this share of the cycles set aside, the baseline is in doubt

    # Traits (checks/traits.py)
    kept_traits: int = 100  # the model keeps those of this many baseline cycles
    finest_of_resolution: float = 4.0  # a part's spread is at least its sensor's resolution over this
    finest_of_limit: float = 30.0  # a measure's spread is at least its limit over this

    # Notices of slow change (checks/notices.py), in spreads of a trait
    notice_at: float = 30.0  # the sum at which a notice is given
    notice_step: float = 3.0  # the most that one cycle adds, so that a notice takes at least ten
    notice_chance: float = 1e-3  # that the baseline's mean of any trait is off by more than its allowance
    notice_least_change: float = 0.25  # beyond that
    notice_trivial_share: float = 1 / 8  # a change of less than this share of the way to an alarm is ignored

    # The room around accepted cycles (lessons/examples.py)
    example_room: float = 0.75  # as a share of the baseline's room, which also allows for drift
    example_own_share: float = 0.15  # similar cycles may differ by this share of the example's deviation
    example_scatter_margin: float = 4.0  # times what two of a kind differ by beyond the baseline's room
    # Two that are equally far off on one sensor, in unrelated ways, are this much further from each other.
    example_unrelated: float = 1.6
    example_unrelated_margin: float = 1.25
    example_neighbours: int = 3  # an example is compared with this many of the nearest

    # The rules for taught faults (lessons/rules.py)
    rule_shrinkage: float = 0.5  # of the covariance toward its diagonal, where that is 1
    rule_quantile: float = 0.995  # a limit lies beyond this share of the good cycles
    rule_margin: float = 1.15  # by this factor
    rule_tail: float = 5e-4  # and beyond what their spread gives with this probability
    rule_candidates: int = 32  # this many traits are tried for a limit: those where the fault is furthest out
    rule_least_clearance: float = 1.25  # below this, noise decides whether the fault is caught

    # Which bad cycles get a rule (lessons/rule_set.py)
    own_rules: int = 5  # a name with up to so many cycles gets one for each; with more, only where needed
    faintest_pattern: float = 0.5  # such a rule is kept if its matched filter has this clearance, or more
    mistaken_accepts: int = 2  # so many accepts of a fault's alarms get no vote against it

    # Naming an alarm after a taught fault (lessons/naming.py). Distances are shares of a signature's size.
    name_within: float = 0.6  # an alarm is within this distance of the mean of the name's cycles
    name_near_cycle: float = 0.5  # or within this of one of them
    name_scatter: float = 1.5  # and within this many times the distance between those cycles
    name_always_near: float = 0.15  # unless that is less than this
    name_clear_by: float = 1.12  # every other name must be this many times further
    name_lead: float = 1.3  # where only rules failed, the name's rule must score this many times higher

    # Grouping alarms for Review (groups.py)
    group_share: float = 0.5  # two cycles are alike if they differ by this share of the smaller deviation

    # NumPy checks that are fitted beside the compiled ones (checks/extra.py)
    extra_checks: tuple[str, ...] = ()  # their names
    extra_check_margin: float = 1.25  # an accepted cycle widens a limit to this many times its own score


CURRENT = Tuning()  # for every new baseline
