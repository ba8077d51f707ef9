"""The constants that were chosen by trial, each with its reason. benchmarks/tuning.py measures them.

They were chosen on Snowflake's 2021 and 2022 load, KTH's job log, generated load, and other months of PJM's
and ENTSO-E's prices. QUEUE_WEIGHT, LOSS_WEIGHT and DAY_ERROR_FACTOR give up some saving for caution.
"""

# Forecasts

WEEKLY_FADE = 0.85
"""Each older week counts this much less in the weekly pattern, as tenants' habits drift."""
TREND_DAMPING, TREND_DOUBT = 0.9, 0.3
"""A trend fades by the week, and is shrunk by this much of its variance, as few last a cycle."""
OUTLIER_FACTOR = 2.5
"""A value further from the pattern than this many times the 95th percentile would distort it, and is cut."""
MOST_GROWTH = 1.5
"""No past week is enlarged by more, and nothing is forecast further above all that has been seen."""
DAY_ERROR_FACTOR, CYCLE_ERROR_FACTOR = 1.3, 1.4
"""A fit has seen the values that it is judged on. On real load, later errors are this much larger."""
LARGE_SHIFT = 0.15
"""A load that is off by this share for some hours may have changed for good, so it is fitted again."""
PRICE_HALF_LIFE_HOURS = 48
"""How long a market's departure from its usual level is expected to last."""

# Coincident peaks

GRID_LEVEL_DOUBT, GRID_PERSISTENCE = 0.04, 0.7
"""How far a season's level strays from the past's, and how much of a day's surprise lasts into the next."""
ODD_HOUR_SHARE = 0.15
"""A few weeks' errors miss the odd storm, so this much of a day's chance goes by the usual hours of peaks."""
CHANCE_OF_A_HOT_DAY = 0.2
"""About what the morning of a day that may peak has been given. Offers are judged on such days."""

# Scenarios

PATH_QUANTILES = 0.25, 0.55, 0.86
"""Of the forecast's running error, for the quiet, likely and cautious paths. The last sets the peak."""
PATH_WEIGHTS = 0.4, 0.4, 0.19, 0.01
"""What those and the stress path count for in the cost of energy and of switching machines."""
RARE_QUANTILE = 0.99
"""An hour's delay saves so little against a month's demand charge that loads as rare as this count."""
STRESS_FACTOR, STRESS_CHANCE = 1.7, 0.03
"""The stress path's errors are this many times rare ones, and its peak is priced at this chance."""
PLATEAU_HOURS = 12
"""A working day. The cautious path's margin over this long is what later days' peaks will need too."""
LEAST_SURGE = 0.1
"""Ceilings and tenants' limits allow for this much more load even where the forecast is sure."""

# Priorities and ties

PRIORITY_STEP = 30.0
"""Late work costs this many times a broken cap, and that this many times the dearest energy."""
LEAST_PRICE_PER_KWH = 1e-4
"""Priorities and ties are scaled by the price, so they need one where energy is free."""
HOLDING_COST, RESERVE_VALUE = 2e-3, 1e-3
"""Ties go to serving work early and keeping the battery full, for surprises. Shares of the price an hour."""

# Peaks

HARM_FACTOR = 2.0
"""Passing the safe level in the slot being decided costs this many demand charges more."""
CHANCE_OF_LESS = 0.02
"""A peak counts as coming if the weeks ahead, each like some past week, would stay below it this rarely."""
MOST_PEAK_GROWTH = 1.15
"""Past weeks are brought to the latest one's size, but a quiet week's bursts would not grow with it."""

# Jobs

JOB_HOURS_PAST_DEADLINE = 60
"""The dispatcher looks this far past the longest deadline, which takes in most of a long job."""
QUEUE_WEIGHT, FULL_SHARE = 0.5, 0.99
"""Where a queue is forecast, the price at its end counts this much. Otherwise twice as many jobs are held."""
REWARDS_TO_COVER = 3.0
"""Much of a hold's gain goes to the jobs that take its machines, so it must beat this many rewards."""
LEAST_PAUSE_SECONDS = 900
"""A pause for prices, and the run between two, lasts at least this long, so that no job flaps."""
MOST_JOBS_TRIED = 80_000
"""An offer is tried on as many past periods as have about this many jobs in all, to keep a plan quick."""
RENTED_SHARE = 0.9
"""A fleet that is this busy is taken to be turning work away, as whole jobs seldom fill the rest."""
RAMP_SHARE = 0.1
"""The share of the fleet that resumes each minute, so that the rebound is no sudden step."""

# Offers: what control keeps of hindsight's saving. docs/model.md has the formula.

USUAL_DEADLINE_HOURS, SURPRISE_HOURS = 8, 6
"""The deadline at which control's loss is judged, and the hours over which a surprise in the load builds."""
KEPT_AT_BEST, ROOM_FOR_SURPRISE = 0.98, 1.2
"""The share kept where there is no surprise, and how many typical surprises control leaves room for."""
SLACK_PER_LOSS, MOST_SLACK = 3, 0.25
"""A longer deadline also takes up surprises, which hindsight cannot show."""
LEAST_DOUBT, DOUBT_OF_LOSS = 0.15, 0.3
"""How much worse control could well do, as shares of what it should keep and of what it should lose."""
LOSS_WEIGHT = 3
"""An offer must gain even if a past period's loss counts this many times, so none is a bet on one spike."""
