"""The numbers that steer warm-up. They affect a chain's speed, and never its exactness.

`examples/benchmarks/ablation.py` measures what the heuristics among them buy. The estimates of
costs are in `cost`, and machine code has its few constants beside the functions that use them.
"""

from dataclasses import dataclass


@dataclass(slots=True)
class Constants:
    # The schedule

    max_round: int = 25  # transitions in a round
    memory: float = 0.25
    """Statistics fade by a factor of e over this share of the iterations so far."""

    probing_ends: float = 0.6  # as a share of warm-up; the rest tunes the moves to what was found

    # The ratio between the iterations of two successive analyses of a path.
    analysis_spacing: float = 1.3
    # The share of warm-up after which it looks for branches that the chain has missed.
    branch_search: float = 0.3
    # The fits see this share of the states so far, or this many.
    recent_share: float = 0.75
    max_recent: int = 250

    burn_in: float = 0.08  # the share of warm-up before which no site is judged slow
    # The share of warm-up in which more than one proposal of each sort is reported.
    first_looks: float = 0.2
    # Of proposals of each sort in a transition; each costs fifty small evaluations.
    max_reports: int = 3
    settled: float = 0.3
    """A recursion never runs out of new paths, and few of them recur. So once this share of warm-up is
    over, only some transitions may record new ones.
    """
    # The acceptance rate above which redraws count as mixing a site on their own.
    refreshing: float = 0.3
    walk_rejection_rate: float = 0.5  # that the width of a walk is tuned to
    max_walk: float = 3.0  # that width's limit, in the prior's standard deviations

    # Which jumps to try

    easy_progress: float = 0.1
    hard_progress: float = 0.03
    """Progress per plain attempt. Above ``easy_progress``, a discrete site never counts as slow. Below ``hard_progress``,
    a count always does. Slow sites get the expensive variants.
    """
    # The variance of a discrete value below which the data seem to fix it.
    pinned_variance: float = 0.03
    # The acceptance rate from which a kind that explores the prior may cause real runs.
    proven_rate: float = 0.02
    few_misses: float = 0.05  # the most misses per attempt for such a kind, unless paths join
    prior_progress: float = 0.3  # of one imaginary attempt, which `Result.optimistic` adds

    large_value: float = 10.0  # the root mean square from which a site's values count as large
    # A discrete site is slow if it needs more plain attempts to cross its posterior.
    slow_attempts: float = 25.0
    # A continuous site is slow if its unmixed share is larger; see `mixing`.
    max_unmixed: float = 0.3
    cheap_refresh: float = 0.25
    """A refresh takes a gradient for each linear coordinate. If that is at most this share of the
    other jumps' evaluations, it is offered even where those coordinates seem to mix well.
    """

    # The fraction of its group's unmixed share below which a rate is lowered.
    clearly_better: float = 0.7
    # The least factor on a coordinate's rate of jumps, relative to its group's.
    min_emphasis: float = 0.1
    long_effort: float = 400.0
    """Evaluations per transition by the other moves. Trajectories this long mean a hard geometry, in
    which they get stuck too seldom for warm-up to see. The unmixed share is then at least a half.
    """
    # In which a coordinate must be seen, to be judged apart from its site group.
    min_turns: float = 10.0

    # Sharing the effort

    # The share of warm-up after which variants that gain little are dropped.
    trials_end: float = 0.8
    # Shares of a pool's time.
    trial_share: float = 0.3  # spread evenly over its jumps, until `trials_end`
    min_variant_share: float = 0.03  # below which a variant other than the plain one is dropped
    # The factor by which a variant's progress must beat that of the simpler ones.
    min_variant_gain: float = 1.3
    # Evaluations per transition, however slow they are.
    min_budget: float = 24.0
    min_budget_if_rerun: float = 6.0
    max_recordings: float = 2.0
    max_recordings_early: float = 0.6
    """New recordings per transition, each of which costs as much as a hundred evaluations. The lower
    limit applies during warm-up, which meets the most new paths, if paths join.
    """
    surplus: float = 3.0
    """A site takes about this many times as long to decorrelate as to cross its posterior, since the
    rows that it governs must change too.
    """
    # Attempts per transition, for each coordinate that trajectories hardly move.
    walks_if_unmixed: float = 4.0
    # The factor in warm-up on the attempts that a rule sets, so that it meets rare modes.
    search_factor: float = 6.0
    # Of the budget, for a kind whose benefit is unproven or unmeasurable.
    exploration_share: float = 0.04
    max_explorations: float = 10.0  # attempts per transition, for a kind that is unproven
    few_attempts: float = 0.2  # per transition, for a jump that is kept although it seems needless
    # The acceptance rate above which a refresh runs in every transition.
    min_refresh_progress: float = 0.1

    # Findings about structure

    line_step: float = 0.5
    local_line_step: float = 1e-4
    """The step along a line, in the prior's standard deviations: for the test, and for a curvature."""
    concave_tolerance: float = 1e-4  # relative, in the test for concavity
    overflow: float = 1e30  # a weight or gradient beyond this counts as an overflow
    min_curvature: float = 0.5  # of the log weight; with less, the prior is a good enough proposal
    # Tests for concavity that a site group fails before it is ruled out.
    max_concave_failures: int = 2
    large_diagonal: int = 40
    """So many independent coordinates are refitted without a group that would couple them, such as
    their common mean. A dense fit takes a gradient for each.
    """
    # The step for finite differences, in the posterior's standard deviations.
    newton_spacing: float = 0.1

    min_labels: int = 3  # coordinates in a site group, for it to be tested
    min_label_states: int = 4  # that must agree with a hypothesis
    max_related: int = 500  # the most items for which the affinities of all pairs are kept

    max_loops: int = 3  # the most loops and recursions that get jumps

    even_spread: float = 1.7  # of the log ratio of two parts, at which a division is about uniform

    path_probes: int = 5  # random perturbations, of which the majority decides

    min_gap: float = 0.05
    """Smaller gaps in the log weight cost a leapfrog trajectory next to nothing."""
    halvings: int = 14

    # Fits for proposals

    min_birth_draws: float = 5.0  # of a coordinate, for it to get a fit
    birth_widening: float = 1.2  # the factor on a fit's standard deviation
    # A fit is used if it is narrower, or its mean further from zero.
    narrow_birth: float = 0.8
    off_centre: float = 0.5
    # A kernel is as wide as the distance to its centre's neighbour of this rank.
    kernel_neighbours: int = 3

    max_rows_kept: int = 600  # recent rows that are kept, of each sort and for each count
    border_fade: float = 0.95  # the factor per round on the statistics of a square's new rows
    typical_kernels: int = 10
    transient_kernels: int = 30
    """The most kernels on random rows of the chain's states, and on rows just added or removed.
    A new row is more often accepted if it resembles the second sort.
    """

    min_ridge_states: int = 10
    wide_count: int = 6  # the range of values from which a count gets leaps
    max_bins: int = 24
    histogram_floor: float = 0.2  # the share of the histogram that is spread evenly
    # With the count, of the mean of a site group that is carried along.
    min_correlation: float = 0.4

    max_fit_discrete: int = 8  # coordinates in a state; with more, the same values seldom recur
    max_fits: int = 12
    max_fit_size: int = 12  # continuous coordinates in a fit
    # Of those that all paths have. If there are more, jumps keep their values..
    max_shared: int = 6
    extra_visits: int = 6  # that a fit needs beyond twice its size
    max_visits: int = 200  # that are kept for each path
    max_searched: int = 40  # continuous coordinates in a state, for other branches to be searched
    # Its microseconds, and its evaluations however slow.
    search_time: float = 300_000.0
    min_search: int = 3000
    # The mass of a branch, relative to the present one, below which it gets no fit.
    negligible_branch: float = 1e-4
    made_up_visits: int = 60
    fit_floor: float = 0.2  # the share of the proposals that is spread evenly over the paths

    # Trajectories

    # The share of a discontinuous coordinate's steps that should be refused.
    target_bounce_rate: float = 0.45
    travel_ratio: float = 1.15
    travel_ratio_with_rows: float = 1.4
    travel_ratio_with_sweeps: float = 1.6
    """Targets for the squared distance per step at a trajectory's end, over that at its middle.

    The ratio is 2 in free flight and 1 in diffusion. The second target applies where jumps move rows,
    and the third where there are discontinuous coordinates.
    """
    # A user who asks for less gets long steps, without the safeguards below.
    usual_accept_prob: float = 0.8
    # The acceptance rate above which a dense metric's length may fall quickly.
    well_accepted: float = 0.85
    min_share_of_cost: float = 0.5
    """A rejection wastes the whole transition, while shorter steps add only to the trajectory. So
    under a dense metric the target rejection rate is multiplied by the trajectory's share of the
    transition's cost, or by this if it is larger.
    """
    # A discontinuous coordinate's step, in the prior's standard deviations.
    max_stride: float = 1.2
    # The cap is the longest stable step, clipped to this range.
    step_size_caps: tuple[float, ...] = 0.4, 1.6
    safe_step: float = 0.7
    """A step size that stays stable at several times the usual curvature, as in a hierarchy's tails
    or along a direction that the model ignores. On a small model the extra steps cost next to nothing.
    """
    cheap_step: float = 7.5  # microseconds; a model counts as small if its steps take less
    min_length: float = 1.3  # the range of the mean number of steps
    # That range if there are discontinuous coordinates.
    lengths_with_sweeps: tuple[float, ...] = 2.2, 10.0
    length_with_rows: float = 15.0
    """Overlapping components have slow directions, but too seldom for a mean to show. So where jumps
    move rows, trajectories cost at least as much as the rest of a transition, up to this many steps.
    """
    # Pseudo-observations that shrink a coordinate's scale to its group's.
    site_group_weight: float = 10.0
    useful_if_renewed: float = 6.0
    useful_if_redundant: float = 2.5
    """The strides beyond which travel is no gain, for a coordinate that jumps redraw or move elsewhere,
    and for one of a site with more coordinates than degrees of freedom.
    """
    often_renewed: float = 0.2
    single_step: float = 0.9
    """If each evaluation runs the model, and jumps give independent draws at this rate, a trajectory
    has this mean length, which is one step.
    """
    cost_fade: float = 0.98  # the factor per transition on the running sums of costs
    metric_ends: float = 0.8  # the share of warm-up after which the dense metrics are fixed

    # Dense metrics

    max_metric_size: int = 200  # coordinates in one dense metric
    max_metrics: int = 6
    max_secants: int = 1000  # recent ones that are kept
    min_metric_gain: float = 2.0  # the factor by which a dense metric must cut a trajectory's cost
    solve_cost: float = 0.001  # microseconds per step, for each entry of the matrix
    # Of `Fit.misfit`; beyond it, the curvature varies too much for one matrix.
    max_misfit: float = 0.3
    # If more trajectories change path, no path gets a metric of its own.
    max_changes_of_path: float = 0.1
    # At unit curvature; leapfrog's limit is 2, and steps are jittered by 30%.
    stable_step: float = 1.1

    # Restarts

    # When the searches for a higher mode happen, as shares of warm-up.
    restarts: tuple[float, ...] = 0.25, 0.5
    restart_judging: int = 20  # the transitions before a search, by which the chain is judged
    min_restart_warmup: int = 100  # a shorter warm-up has no search
    # Further transitions once it is cold; it is judged by the second half of them.
    restart_resting: int = 6
    max_replicas: int = 16  # in one search
    # A search may make this share of warm-up's evaluations so far, or take this many microseconds.
    restart_effort: float = 0.25
    restart_time: float = 100_000.0
    # A replica replaces the chain if it ends higher by this many of the chain's standard deviations.
    restart_margin: float = 2.0


TUNING = Constants()
