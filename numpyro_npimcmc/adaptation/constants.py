"""The numbers that steer warm-up. They affect a chain's speed, and never its exactness.

`examples/benchmarks/ablation.py` measures what the heuristics among them buy. The estimates of
costs are in `cost`, and machine code has its few constants beside the functions that use them.
"""

from dataclasses import dataclass


@dataclass(slots=True)
class Constants:
    # The schedule

    max_round: int = 25  # transitions in a round
    # Statistics fade by a factor of e over this share of the iterations so far.
    memory: float = 0.25
    probing_ends: float = 0.6  # as a share of warm-up; the rest tunes the moves to what was found

    # The ratio between the iterations of two successive analyses of a path.
    analysis_spacing: float = 1.3
    analyses_for_sums: int = 3  # one in so many of them looks for running sums
    # The share of warm-up after which it searches for branches that the chain has missed.
    branch_search: float = 0.3
    # The fits see this share of the states so far, or this many.
    recent_share: float = 0.75
    max_recent: int = 250
    max_state_size: int = 2000  # coordinates in a state that is kept for them

    burn_in: float = 0.08  # the share of warm-up before which no site is judged slow
    # The share of warm-up in which more than one proposal of each sort is reported.
    first_looks: float = 0.2
    # The reports of each sort in a transition. Each costs as much as fifty small evaluations.
    max_reports: int = 3
    # A recursion never runs out of new paths, and few of them recur. So after this share of
    # warm-up, only some transitions may record new ones.
    settled: float = 0.3
    # The acceptance rate above which redraws count as mixing a site on their own.
    refreshing: float = 0.3
    walk_rejection_rate: float = 0.5  # that the width of a walk is tuned to
    max_walk: float = 3.0  # that width's limit, in the prior's standard deviations

    # Which jumps to try

    # A discrete site is never slow if a plain attempt makes more progress than the first. A count
    # always is if that makes less than the second. Slow sites get the expensive variants.
    easy_progress: float = 0.1
    hard_progress: float = 0.03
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
    # A refresh takes a gradient for each linear coordinate. If that is at most this share of the
    # other jumps' evaluations, it is tried even where those coordinates seem to mix well.
    cheap_refresh: float = 0.25

    # The fraction of its group's unmixed share below which a rate is lowered.
    clearly_better: float = 0.7
    # The least factor on a coordinate's rate of jumps, relative to its group's.
    min_emphasis: float = 0.1
    # Trajectories of so many evaluations mean a hard geometry, in which they get stuck too seldom
    # for warm-up to see. The unmixed share then counts as at least a half.
    long_effort: float = 400.0
    # The transitions in which a coordinate must be seen, to be judged apart from its site group.
    min_turns: float = 10.0

    # Sharing the effort

    # The share of warm-up after which variants that gain little are dropped.
    trials_end: float = 0.8
    trial_share: float = 0.3  # of a pool's time, spread evenly over its jumps until then
    min_variant_share: float = 0.03  # of that time; a jump with less and no floor is dropped
    # The factor by which a variant's progress must beat that of the simpler ones.
    min_variant_gain: float = 1.3
    # Evaluations per transition, however slow they are.
    min_budget: float = 24.0
    min_budget_if_rerun: float = 6.0
    # New recordings per transition, each of which costs as much as a hundred evaluations. The lower
    # limit applies if paths join, during warm-up, which meets the most new paths.
    max_recordings: float = 2.0
    max_recordings_early: float = 0.6
    # A site takes about this many times as long to decorrelate as to cross its posterior, since the
    # rows that it governs must change too.
    surplus: float = 3.0
    # Attempts per transition, for each coordinate that trajectories hardly move.
    walks_if_unmixed: float = 4.0
    # The factor in warm-up on the attempts that a rule sets, so that it meets rare modes.
    search_factor: float = 6.0
    # The share of the budget for a kind whose benefit is unproven.
    exploration_share: float = 0.04
    max_explorations: float = 10.0  # attempts per transition, for a kind that is unproven
    few_attempts: float = 0.2  # per transition, for a jump that is kept although it seems needless
    # The acceptance rate above which a refresh runs in every transition.
    min_refresh_progress: float = 0.1

    # Findings about structure

    # The step along a line, in the prior's standard deviations: to test it, and for its curvature.
    line_step: float = 0.5
    local_line_step: float = 1e-4
    concave_tolerance: float = 1e-4  # relative, in the test for concavity
    overflow: float = 1e30  # a weight or gradient beyond this counts as an overflow
    min_curvature: float = 0.5  # of the log weight; with less, the prior is a good enough proposal
    # Tests for concavity that a site group fails before it is ruled out.
    max_concave_failures: int = 2
    # So many independent coordinates are refitted without a group that would couple them, such as
    # their common mean. A dense fit takes a gradient for each.
    large_diagonal: int = 40
    # The step for finite differences, in the posterior's standard deviations.
    newton_spacing: float = 0.1

    min_labels: int = 3  # coordinates in a site group, for it to be tested as labels
    min_label_states: int = 4  # states that must agree with what the labels index
    max_related: int = 500  # the most items for which the affinities of all pairs are kept

    max_loops: int = 3  # the most loops and recursions that get jumps

    # The standard deviation of the log ratio of two parts, at which a division is about uniform.
    even_spread: float = 1.7

    path_probes: int = 5  # perturbations that test whether discrete values can be held

    min_gap: float = 0.05  # a smaller jump of the log weight does not count as a discontinuity
    halvings: int = 14  # in the search for one

    # Fits for proposals

    min_birth_draws: float = 5.0  # of a coordinate, for it to get a fit
    birth_widening: float = 1.2  # the factor on a fit's standard deviation
    # A birth uses its fit if that is narrower than the first, or further from zero than the second.
    narrow_birth: float = 0.8
    off_centre: float = 0.5
    # A kernel is as wide as the distance to its centre's neighbour of this rank.
    kernel_neighbours: int = 3

    max_rows_kept: int = 600  # recent rows that are kept, of each sort and for each count
    border_fade: float = 0.95  # the factor per round on the statistics of a square's new rows
    # The most kernels on random rows of the chain's states, and on rows just added or removed. A
    # new row is more often accepted if it resembles the second sort.
    typical_kernels: int = 10
    transient_kernels: int = 30

    min_ridge_states: int = 10  # that a leap's fit needs
    wide_variance: float = 16.0  # from which a count gets leaps, even if it is no order
    min_leap_range: int = 6  # of the values that warm-up saw
    max_bins: int = 24  # in a count's histogram
    histogram_floor: float = 0.2  # the share of the histogram that is spread evenly
    # A leap carries a site group along if its mean has this correlation with the count.
    min_correlation: float = 0.4

    max_fit_discrete: int = 8  # with more discrete coordinates, the same values seldom recur
    max_fits: int = 12  # paths that get a fit
    max_fit_size: int = 12  # continuous coordinates in a fit
    # If all paths share more continuous coordinates than this, the fits leave those out.
    max_shared: int = 6
    extra_visits: int = 6  # that a fit needs beyond twice its size
    max_visits: int = 200  # that are kept for each path
    max_searched: int = 40  # continuous coordinates in a state, for other branches to be searched
    # The microseconds for that search, and its evaluations however slow they are.
    search_time: float = 300_000.0
    min_search: int = 3000
    # The mass of a branch, relative to the present one, below which it gets no fit.
    negligible_branch: float = 1e-4
    made_up_visits: int = 60  # drawn from the Gaussian at a branch's peak, to start its fit
    fit_floor: float = 0.2  # the share of the proposals that is spread evenly over the paths

    # Trajectories

    # The share of a discontinuous coordinate's steps that should be refused.
    target_bounce_rate: float = 0.45
    # Targets for the squared distance per step at a trajectory's end, over that at its middle. The
    # ratio is 2 in free flight and 1 in diffusion.
    travel_ratio: float = 1.15
    travel_ratio_with_rows: float = 1.4  # where jumps move rows
    travel_ratio_with_sweeps: float = 1.6  # where there are discontinuous coordinates
    # A user who asks for less gets long steps, without the safeguards below.
    usual_accept_prob: float = 0.8
    # The acceptance rate above which a dense metric's length may fall quickly.
    well_accepted: float = 0.85
    # A rejection wastes the whole transition, while shorter steps add only to the trajectory. So
    # under a dense metric the target rejection rate is multiplied by the trajectory's share of the
    # transition's cost, or by this if it is larger.
    min_share_of_cost: float = 0.5
    # A discontinuous coordinate's step, in the prior's standard deviations.
    max_stride: float = 1.2
    # The step size's cap is the longest stable step, clipped to this range.
    step_size_caps: tuple[float, ...] = 0.4, 1.6
    # A step size that stays stable at several times the usual curvature, as in a hierarchy's tails
    # or along a direction that the model ignores. On a small model the extra steps cost little.
    safe_step: float = 0.7
    cheap_step: float = 7.5  # microseconds; a model counts as small if its steps take less
    min_length: float = 1.3  # the least mean number of steps
    # Until the scales are found, long trajectories are wasted. So at first they take at most so
    # many microseconds, or so many steps if that is more. The limit ends with `metric_ends`.
    early_time: float = 3000.0
    early_length: float = 30.0
    # The range of the mean length if there are discontinuous coordinates.
    lengths_with_sweeps: tuple[float, ...] = 2.2, 10.0
    # Overlapping components have slow directions, but too seldom for a mean to show. So where jumps
    # move rows, trajectories cost at least as much as the other moves, up to this length.
    length_with_rows: float = 15.0
    # Pseudo-observations that shrink a coordinate's scale to its group's.
    site_group_weight: float = 10.0
    # The strides beyond which travel is no gain, for a coordinate that jumps redraw or move
    # elsewhere, and for one of a site with more coordinates than degrees of freedom.
    useful_if_renewed: float = 6.0
    useful_if_redundant: float = 2.5
    # If each evaluation runs the model, and jumps give independent draws at the first rate, the
    # mean length is the second. That always rounds to one step.
    often_renewed: float = 0.2
    single_step: float = 0.9
    cost_fade: float = 0.98  # the factor per transition on the running sums of costs
    metric_ends: float = 0.8  # the share of warm-up after which the dense metrics are fixed

    # Dense metrics

    max_metric_size: int = 200  # coordinates in one dense metric
    max_metrics: int = 6
    max_secants: int = 1000  # recent ones that are kept
    min_metric_gain: float = 2.0  # the factor by which a dense metric must cut a trajectory's cost
    solve_cost: float = 0.001  # microseconds per step, for each entry of the matrix
    # Beyond this `Fit.misfit`, the curvature varies too much for one matrix.
    max_misfit: float = 0.3
    # If more trajectories change path, no path gets a metric of its own.
    max_changes_of_path: float = 0.1
    # The longest step at unit curvature. Leapfrog's limit is 2, and steps are jittered by 30%.
    stable_step: float = 1.1

    # Restarts

    # When the searches for a higher mode happen, as shares of warm-up.
    restarts: tuple[float, ...] = 0.25, 0.5
    restart_judging: int = 20  # the transitions before a search, by which the chain is judged
    min_restart_warmup: int = 100  # a shorter warm-up has no search
    # A replica's further transitions once it is cold. It is judged by the second half of them.
    restart_resting: int = 6
    max_replicas: int = 16  # in one search
    # A search may make this share of warm-up's evaluations so far, or take this many microseconds.
    restart_effort: float = 0.25
    restart_time: float = 100_000.0
    # A replica replaces the chain if it ends higher by so many standard deviations.
    restart_margin: float = 2.0


TUNING = Constants()
